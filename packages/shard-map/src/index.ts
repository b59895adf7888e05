export {
  moveUnderWay,
  readIdentity,
  readMap,
  readMapVersion,
  updateMap,
  type Queryable,
  type ShardIdentity,
} from './catalog/catalog';
export { createCatalog, writeIdentity } from './support/create-catalog';
export type { KeyBound } from './map/distribution';
export { FENCE, IS_STAMP_SQL, stampClass } from './catalog/move-fence';
export { virtualShardOf } from './keys/hash';
export { InvalidMapError } from './map/invalid-map-error';
export { canonicalKey, compareKeys, keyTypeOf, type KeyType, type ShardKey } from './keys/key';
export { SQL_TYPES } from './keys/key-sql';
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
} from './map/map-document';
export { splitNodeUrl } from './map/node-url';
export { proposeAssignment } from './map/ring';
export { ShardMap, type MapOptions } from './map/shard-map';
export { equipShard } from './support/install-triggers-and-sequences';
export { equipTables, GUARD_TRIGGER, REFERENCE_TRIGGER, tablesToEquip } from './support/install-triggers';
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
