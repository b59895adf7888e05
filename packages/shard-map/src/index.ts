export { readIdentity, readMap, readMapVersion, updateMap, type Queryable, type ShardIdentity } from './catalog';
export { createCatalog, writeIdentity } from './create-catalog';
export type { KeyBound } from './distribution';
export { virtualShardOf } from './hash';
export { InvalidMapError } from './invalid-map-error';
export { canonicalKey, keyTypeOf, type KeyType, type ShardKey } from './key';
export type {
  DistributionDefinition,
  MapDocument,
  Placement,
  ShardDefinition,
  ShardedPlacement,
  ShardName,
  TableDefinition,
} from './map-document';
export { proposeAssignment } from './ring';
export { ShardMap, type MapOptions } from './shard-map';
export { equipShard } from './support/equip-shard';
export { equipTables, GUARD_TRIGGER, REFERENCE_TRIGGER } from './support/equip-tables';
export { installSupport, writeOwnership } from './support/install-support';
export { OWNERSHIP_CONSTRAINT, REFERENCE_MODE } from './support/support-sql';
export { listedTables, type ListedColumn, type ListedTable } from './support/listed-tables';
export {
  lacksShardKey,
  unenforceableConstraints,
  type UnenforceableConstraint,
} from './support/unenforceable-constraints';
export { slicedIds } from './support/slice-sequences';
