export type { Action, TransactionAction, TransactionModes } from './analyse/action';
export { unparsed, type Statement } from './analyse/analysis';
export {
  ANY_LISTED,
  COMPUTED_NAME,
  effectsOf,
  leavesNothing,
  settingsSetBy,
  unknownEffects,
  type Effects,
  type SettingChange,
} from './analyse/effects';
export type { Match } from './analyse/patterns';
export { redacted, redactSql } from './analyse/redact-sql';
export { redefines } from './analyse/redefines';
export {
  checkRoute,
  CONSISTENCIES,
  NO_ROUTE,
  overlayRoute,
  TARGETS,
  type Consistency,
  type Route,
  type Target,
} from './analyse/route';
export { drawnBy, NO_SEQUENCES, type SequenceUse } from './analyse/sequence-use';
export { StatementCache } from './analyse/statement-cache';
export { keyOfConstant, type KeyValue } from './bind/constant';
export { ClockUse, type Times } from './clock/clock-use';
export { isAtomic } from './ddl/prepare-ddl';
export { shardedMaterializedView } from './ddl/prepare-table-as';
export { databasesOf, sqlOf, withDatabase, withoutSequenceValues } from './ddl/rewrite-ddl';
export { alterCommands, listedObjects, relationOf, withObjects } from './ddl/statement-parts';
export { MapBasis, type OwnedOnly } from './move/map-basis';
export { placementOf } from './placement/placement';
export { keySpaceOf, type KeySpace } from './placement/usage';
export { isChosen, type CopyOptions } from './plan/copy-options';
export type { CopyInPlan, CopyOutPlan, SplitLoad } from './plan/copy-plan';
export type { DdlPlan } from './plan/ddl-plan';
export type { RoutedDefault } from './plan/defaults';
export type { Plan } from './plan/plan';
export {
  ExtraParameter,
  gatheredColumnName,
  type FinishStrategy,
  type Gather,
  type MergeStrategy,
  type RowWindow,
  type ScatterPlan,
  type ScatterRead,
  type SortKey,
  type Total,
  type Totals,
} from './plan/read-plan';
export {
  hasRemote,
  type Insert,
  type InsertSelect,
  type InsertValues,
  type KeyChange,
  type Part,
  type PartsPlan,
  type ReferenceWrite,
  type RowMove,
  type StagedWrite,
  type WritePlan,
} from './plan/write-plan';
export { chooseRole, type RoleChoice } from './prepare/choose-role';
export { prepareSharded, prepareUnsharded, type Prepared } from './prepare/prepare-statement';
export { withColumnTypes } from './read/gathered';
export { highest, selectSql } from './read/generate';
export { finisherAmong } from './read/prepare-read';
export { refusal } from './read/refusal';
export { readNamedObjects, type NamedObjects } from './schema/named-objects';
export { SchemaSnapshot } from './schema/schema-snapshot';
export { FIRST_USER_OID, type Column, type Relation } from './schema/schema';
export { deparse } from './sql/deparse';
export {
  isLossy,
  OUTPUT_SETTINGS_SQL,
  queryWithExactOutput,
  restoringSettings,
  withExactOutput,
  type OutputSettings,
} from './sql/exact-output';
export { typeNameOf } from './sql/fragments';
export { dottedName, relationName, type QualifiedName } from './sql/names';
export { loadParser } from './sql/parse';
export { SqlBuilder, Tokens } from './sql/pieces';
export { bareNames, referencesOf } from './sql/references';
export { InvalidSql, unsupported } from './sql/refusals';
export { cast, resTargets, rewrite, select, target, withoutCasts } from './sql/tree';
export { walk } from './sql/walk';
export { tailElsewhere } from './write/prepare-insert';
