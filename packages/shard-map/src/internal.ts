// For pgyard's other packages. It is not published, so these names may change.
export { moveUnderWay, readIdentity, readMapVersion, type ShardIdentity } from './catalog/catalog';
export { MOVE_FENCE, IS_MAP_VERSION_LOCK_SQL, mapVersionLockClass } from './catalog/move-fence';
export { isCitextSql } from './keys/citext-key';
export { virtualShardOf } from './keys/hash';
export {
  compareKeys,
  dependsOnServer,
  isTextual,
  isPlainKeyType,
  KEY_TYPES,
  keyTypeOf,
  keyTypeOfColumn,
  keyTypesIn,
  needsFormat2,
  storedKeyOf,
} from './keys/key';
export { keyTextSql, ownsFunction, ownsSql, SQL_TYPES } from './keys/key-sql';
export { isTimeKeyType, roundedTimeKey, timeKeyOf, timeNumberOf } from './keys/time-key';
export { KEY_HINTS } from './map/invalid-map-error';
export {
  foreignKeyKind,
  mayCheckAcrossShards,
  namesForeignKey,
  type ForeignKeyKind,
  type KeyEnd,
} from './map/related-tables';
export { baseTypeSql, columnNamesSql, compareSql, comparisonOf, type Comparison } from './support/catalog-sql';
export { CROSSING_TRIGGER_PREFIX, isRelaxedSql } from './support/crossing-state';
export * from './support/foreign-keys';
export { splitNodeUrl } from './map/node-url';
export { createCatalog, writeIdentity } from './support/create-catalog';
export { DECISION_SECRET } from './support/decision-sql';
export { installSupport, writeOwnership } from './support/install-support';
export { installTriggers, REFERENCE_TRIGGER, tablesWithWrongTriggers } from './support/install-triggers';
export { installTriggersAndSequences } from './support/install-triggers-and-sequences';
export { listedTables, type ListedColumn, type ListedTable } from './support/listed-tables';
export { describeUnplaced, unplacedAmong } from './support/unplaced-tables';
export { REFERENCE_MODE } from './support/reference-sql';
export { followSequences, isInIdSlices, slicedIds } from './support/slice-sequences';
export { supportFaults } from './support/support-faults';
export { GUARD_TRIGGER, OWNERSHIP_CONSTRAINT } from './support/guard-sql';
export * from './support/crossing-triggers';
export { placingKeySql } from './support/relocation-sql';
export { catchNotifications, MAY_NOTIFY_UNCAUGHT_SQL, SOURCE_DIGEST_SQL } from './support/catch-notifications';
export { RELAY_SETTING, RELAYED_NOTIFICATION, RELAYED_ROW } from './support/relay-sql';
export { POOLED_ROUTER_ENCODING, ROUTERS_ONLY_SETTING } from './support/routers-only-sql';
export * from './support/routers-only-triggers';
export * from './support/schema-definitions';
export { WORK_NOTICE } from './support/work-log-sql';
export {
  lacksShardKey,
  UPGRADE_WAY_OUT,
  unenforceableConstraints,
  type UnenforceableConstraint,
} from './claims/unenforceable-constraints';

export { claimStateSql, type ClaimState } from './support/claim-state';

export { checkedIndexes, indexesSharedWithCopies, type CheckedIndex } from './claims/checked-index';
export * from './claims/claim';
export * from './claims/claim-triggers';
export * from './claims/swap-claims';
export { canBeLookedUp, uniqueIndexes } from './claims/unique-indexes';
export { CATALOG_FORMAT } from './map/map-document';
export { withCatalogPath, type Recalling } from './support/catalog-path';
export {
  CLAIM_NOTICE,
  CLAIMS_SETTING,
  ROW_SETTING,
  UNCHECKED_CONSTRAINT,
  WRITER_LOCK_CLASS,
} from './support/claim-note-sql';
export { CLAIM_TRIGGER_PREFIX } from './support/claim-state';
export { OLD_MAP_CONSTRAINT, OWN_TIMELINE_SQL } from './support/claim-store-sql';
export { ID_HOLD_MS } from './support/used-ids-sql';
export * from './catalog/schema-channel';

export {
  COPY_CONFLICT,
  INSERTING_SETTING,
  INSERTING_SQL,
  MOVE_OWNS_PREFIX,
  MOVE_SUBSCRIPTION_SQL,
} from './support/move-sql';
export { MATCH_SQL } from './support/claim-probe-sql';

export { stillWriting, workOffLog } from './claims/work-off-log';

export { IS_TICKET_LOCK_SQL, newTicket, TICKET_LOCK_CLASS, TICKET_PREFIX, ticketComment } from './support/claim-ticket';
