// For pgyard's other packages. It is not published, so these names may change.
export { moveUnderWay, readIdentity, readMapVersion, type ShardIdentity } from './catalog/catalog';
export { MOVE_FENCE, IS_MAP_VERSION_LOCK_SQL, mapVersionLockClass } from './catalog/move-fence';
export { virtualShardOf } from './keys/hash';
export { compareKeys, keyTypeOf } from './keys/key';
export { SQL_TYPES } from './keys/key-sql';
export { splitNodeUrl } from './map/node-url';
export { createCatalog, writeIdentity } from './support/create-catalog';
export { DECISION_SECRET } from './support/decision-sql';
export { installSupport, writeOwnership } from './support/install-support';
export { installTriggers, GUARD_TRIGGER, REFERENCE_TRIGGER, tablesWithWrongTriggers } from './support/install-triggers';
export { installTriggersAndSequences } from './support/install-triggers-and-sequences';
export { listedTables, type ListedColumn, type ListedTable } from './support/listed-tables';
export { REFERENCE_MODE } from './support/reference-sql';
export { followSequences, isInIdSlices, slicedIds } from './support/slice-sequences';
export { supportFaults } from './support/support-faults';
export { OWNERSHIP_CONSTRAINT } from './support/support-sql';
export {
  lacksShardKey,
  unenforceableConstraints,
  type UnenforceableConstraint,
} from './support/unenforceable-constraints';

export { claimStateSql, type ClaimState } from './claims/claim-state';
