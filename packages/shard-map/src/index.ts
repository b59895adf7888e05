import { MOVE_FENCE } from './catalog/move-fence';

export { readMap, updateMap, type Queryable } from './catalog/catalog';
export { canonicalKey, type KeyType, type ShardKey } from './keys/key';
export type { KeyBound } from './map/distribution';
export { InvalidMapError } from './map/invalid-map-error';
export type {
  Batch,
  DistributionDefinition,
  MapDocument,
  MoveState,
  Placement,
  RangeDefinition,
  RoutersOnly,
  ShardDefinition,
  ShardedPlacement,
  ShardName,
  Slice,
  TableDefinition,
} from './map/map-document';
export { proposeAssignment } from './map/ring';
export { ShardMap, type MapOptions } from './map/shard-map';

// The rest was published by accident, and stays so that no program breaks. Other packages use internal.ts instead.
export {
  /** @deprecated Internal to pgyard. */
  moveUnderWay,
  /** @deprecated Internal to pgyard. */
  readIdentity,
  /** @deprecated Internal to pgyard. */
  readMapVersion,
  /** @deprecated Internal to pgyard. */
  type ShardIdentity,
} from './catalog/catalog';
export {
  /** @deprecated Internal to pgyard. */
  IS_MAP_VERSION_LOCK_SQL as IS_STAMP_SQL,
  /** @deprecated Internal to pgyard. */
  mapVersionLockClass as stampClass,
} from './catalog/move-fence';
export {
  /** @deprecated Internal to pgyard. */
  virtualShardOf,
} from './keys/hash';
export {
  /** @deprecated Internal to pgyard. */
  compareKeys,
  /** @deprecated Internal to pgyard. */
  keyTypeOf,
} from './keys/key';
export {
  /** @deprecated Internal to pgyard. */
  SQL_TYPES,
} from './keys/key-sql';
export {
  /** @deprecated Internal to pgyard. */
  splitNodeUrl,
} from './map/node-url';
export {
  /** @deprecated Internal to pgyard. */
  createCatalog,
  /** @deprecated Internal to pgyard. */
  writeIdentity,
} from './support/create-catalog';
export {
  /** @deprecated Internal to pgyard. */
  DECISION_SECRET,
} from './support/decision-sql';
export {
  /** @deprecated Internal to pgyard. */
  installSupport,
  /** @deprecated Internal to pgyard. */
  writeOwnership,
} from './support/install-support';
export {
  /** @deprecated Internal to pgyard. */
  installTriggers as equipTables,
  /** @deprecated Internal to pgyard. */
  REFERENCE_TRIGGER,
  /** @deprecated Internal to pgyard. */
  tablesWithWrongTriggers as tablesToEquip,
} from './support/install-triggers';
export {
  /** @deprecated Internal to pgyard. */
  installTriggersAndSequences as equipShard,
} from './support/install-triggers-and-sequences';
export {
  /** @deprecated Internal to pgyard. */
  listedTables,
  /** @deprecated Internal to pgyard. */
  type ListedColumn,
  /** @deprecated Internal to pgyard. */
  type ListedTable,
} from './support/listed-tables';
export {
  /** @deprecated Internal to pgyard. */
  REFERENCE_MODE,
} from './support/reference-sql';
export {
  /** @deprecated Internal to pgyard. */
  followSequences,
  /** @deprecated Internal to pgyard. */
  isInIdSlices,
  /** @deprecated Internal to pgyard. */
  slicedIds,
} from './support/slice-sequences';
export {
  /** @deprecated Internal to pgyard. */
  supportFaults,
} from './support/support-faults';
export {
  /** @deprecated Internal to pgyard. */
  GUARD_TRIGGER,
  /** @deprecated Internal to pgyard. */
  OWNERSHIP_CONSTRAINT,
} from './support/guard-sql';
export {
  /** @deprecated Internal to pgyard. */
  lacksShardKey,
  /** @deprecated Internal to pgyard. */
  unenforceableConstraints,
  /** @deprecated Internal to pgyard. */
  type UnenforceableConstraint,
} from './claims/unenforceable-constraints';

/** @deprecated Internal to pgyard. */
export const FENCE = {
  gate: MOVE_FENCE.cutoverLock,
  stampPrefix: MOVE_FENCE.mapVersionLockPrefix,
  listenerClass: MOVE_FENCE.listenerClass,
  channel: MOVE_FENCE.channel,
  pauseIsNear: MOVE_FENCE.pauseIsNear,
  doubtAfterMs: MOVE_FENCE.doubtAfterMs,
  evictAfterMs: MOVE_FENCE.evictAfterMs,
} as const;
