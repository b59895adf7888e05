import type { Node, ObjectType } from 'libpg-query';
import { optionsOf } from '../analyse/action';
import type { DdlWay } from '../plan/ddl-plan';
import type { NodeType } from '../sql/walk';
import { alterCommands, fieldsOf, objectTypeOf, typeOf } from './statement-parts';

/** `per-server` is for what describes one server, and has no one meaning for all. */
export type DdlDestination = DdlWay | 'home' | 'per-server';

const KINDS: Readonly<Partial<Record<DdlDestination, readonly NodeType[]>>> = {
  // prettier-ignore
  mirror: [
    'AlterCollationStmt', 'AlterDefaultPrivilegesStmt', 'AlterDomainStmt', 'AlterEnumStmt', 'AlterEventTrigStmt',
    'AlterExtensionContentsStmt', 'AlterExtensionStmt', 'AlterFdwStmt', 'AlterForeignServerStmt', 'AlterFunctionStmt',
    'AlterObjectDependsStmt', 'AlterObjectSchemaStmt', 'AlterOpFamilyStmt', 'AlterOperatorStmt', 'AlterOwnerStmt',
    'AlterPolicyStmt', 'AlterSeqStmt', 'AlterStatsStmt', 'AlterTSConfigurationStmt', 'AlterTSDictionaryStmt',
    'AlterTableMoveAllStmt', 'AlterTableStmt', 'AlterTypeStmt', 'AlterUserMappingStmt', 'CommentStmt',
    'CompositeTypeStmt', 'CreateAmStmt', 'CreateCastStmt', 'CreateConversionStmt', 'CreateDomainStmt', 'CreateEnumStmt',
    'CreateExtensionStmt', 'CreateFdwStmt', 'CreateForeignServerStmt', 'CreateForeignTableStmt', 'CreateFunctionStmt',
    'CreateOpClassStmt', 'CreateOpFamilyStmt', 'CreatePLangStmt', 'CreatePolicyStmt', 'CreateRangeStmt',
    'CreateSchemaStmt', 'CreateSeqStmt', 'CreateStatsStmt', 'CreateStmt', 'CreateTransformStmt', 'CreateTrigStmt',
    'CreateUserMappingStmt', 'DefineStmt', 'DropOwnedStmt', 'DropStmt', 'DropUserMappingStmt', 'GrantStmt',
    'ImportForeignSchemaStmt', 'IndexStmt', 'ReassignOwnedStmt', 'RenameStmt', 'RuleStmt', 'SecLabelStmt',
    'TruncateStmt', 'ViewStmt',
  ],
  stepwise: ['CheckPointStmt', 'ClusterStmt', 'ReindexStmt', 'VacuumStmt'],
  lock: ['LockStmt'],
  servers: ['AlterRoleSetStmt', 'AlterRoleStmt', 'CreateRoleStmt', 'DropRoleStmt', 'GrantRoleStmt'],
  database: ['AlterDatabaseRefreshCollStmt', 'AlterDatabaseSetStmt', 'AlterDatabaseStmt'],
  refresh: ['RefreshMatViewStmt'],
  // Another database is no part of the cluster, and an event trigger is to fire once for each statement.
  home: ['CreatedbStmt', 'DropdbStmt', 'CreateEventTrigStmt'],
};

const BY_OBJECT: Readonly<Partial<Record<ObjectType, DdlDestination>>> = {
  OBJECT_ROLE: 'servers',
  OBJECT_PARAMETER_ACL: 'servers',
  OBJECT_DATABASE: 'database',
  OBJECT_LARGEOBJECT: 'home',
  OBJECT_TABLESPACE: 'per-server',
  OBJECT_PUBLICATION: 'per-server',
  OBJECT_SUBSCRIPTION: 'per-server',
};

/** Where a utility statement belongs. A kind that is not known to be safe on several servers is `per-server`. */
export function destinationOf(tree: Node): DdlDestination {
  const objectType = objectTypeOf(tree);
  if ('RenameStmt' in tree && objectType === 'OBJECT_DATABASE') return 'home';
  const byObject = objectType && BY_OBJECT[objectType];
  if (byObject) return byObject;
  if ('AlterRoleSetStmt' in tree && tree.AlterRoleSetStmt.database !== undefined) return 'database';
  if ('AlterDatabaseStmt' in tree && optionsOf(tree.AlterDatabaseStmt.options).has('tablespace')) return 'per-server';
  if (('IndexStmt' in tree || 'DropStmt' in tree) && fieldsOf(tree).concurrent) return 'stepwise';
  if (alterCommands(tree).some(({ def }) => def && 'PartitionCmd' in def && def.PartitionCmd.concurrent)) {
    return 'stepwise';
  }
  const type = typeOf(tree);
  return (Object.keys(KINDS) as DdlDestination[]).find((way) => KINDS[way]?.includes(type)) ?? 'per-server';
}
