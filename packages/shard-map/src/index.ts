export {
  moveUnderWay,
  readIdentity,
  readMap,
  readMapVersion,
  updateMap,
  type Queryable,
  type ShardIdentity,
} from './catalog';
export { createCatalog, writeIdentity } from './create-catalog';
export type { KeyBound } from './distribution';
export { FENCE, IS_STAMP_SQL, stampClass } from './fence';
export { virtualShardOf } from './hash';
export { InvalidMapError } from './invalid-map-error';
export { canonicalKey, compareKeys, keyTypeOf, type KeyType, type ShardKey } from './key';
export { SQL_TYPES } from './key-sql';
export type {
  Batch,
  DistributionDefinition,
  MapDocument,
  MoveState,
  Placement,
  RangeDefinition,
  ShardDefinition,
  ShardedPlacement,
  ShardName,
  Slice,
  TableDefinition,
} from './map-document';
export { splitNodeUrl } from './node-url';
export { proposeAssignment } from './ring';
export { ShardMap, type MapOptions } from './shard-map';
export { equipShard } from './support/equip-shard';
export { equipTables, GUARD_TRIGGER, REFERENCE_TRIGGER, tablesToEquip } from './support/equip-tables';
export { installSupport, writeOwnership } from './support/install-support';
export { DECISION_SECRET } from './support/decision-sql';
export { REFERENCE_MODE } from './support/reference-sql';
export { supportFaults } from './support/support-faults';
export { OWNERSHIP_CONSTRAINT } from './support/support-sql';
export { listedTables, type ListedColumn, type ListedTable } from './support/listed-tables';
export {
  lacksShardKey,
  unenforceableConstraints,
  type UnenforceableConstraint,
} from './support/unenforceable-constraints';
export { followSequences, isInIdSlices, slicedIds } from './support/slice-sequences';
