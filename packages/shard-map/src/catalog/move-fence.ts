/**
 * What routers and the mover agree on. These numbers are a stored format: releases on both sides of an upgrade must
 * read each other's locks.
 */
export const MOVE_FENCE = {
  /**
   * The cutover lock. While the mover holds it on a primary, routers take no new map-version locks. ASCII "pgyardgt".
   */
  cutoverLock: 0x7067_7961_7264_6774n,
  /**
   * A map-version lock is the shared advisory lock (`mapVersionLockClass(version)`, router id), which a router's
   * connection holds while it may run work planned on that version. These are the upper 16 bits of its class.
   */
  mapVersionLockPrefix: 0x7067,
  /** A router's listening connection holds (`listenerClass`, router id). */
  listenerClass: 0x7068_0000,
  /** The payload is a shard whose map-version locks routers must release, `pauseIsNear`, or empty for a new map. */
  channel: 'pgyard_move',
  pauseIsNear: '!',
  /** A router that has been frozen, or has not seen the catalog, for this long stops trusting its map-version locks. */
  doubtAfterMs: 3000,
  /** The mover ends the connections of a router that has been silent for this long. */
  evictAfterMs: 5000,
} as const;

export function mapVersionLockClass(mapVersion: number): number {
  return MOVE_FENCE.mapVersionLockPrefix * 0x1_0000 + (mapVersion % 0x1_0000);
}

/** True for the rows of `pg_locks` that are map-version locks. */
export const IS_MAP_VERSION_LOCK_SQL = `(locktype = 'advisory' AND objsubid = 2 AND mode = 'ShareLock'
  AND classid::pg_catalog.int8 / 65536 = ${MOVE_FENCE.mapVersionLockPrefix})`;
