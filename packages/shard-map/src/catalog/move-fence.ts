/**
 * What routers and the mover agree on. These numbers are a stored format: releases on both sides of an upgrade must
 * read each other's locks.
 */
export const MOVE_FENCE = {
  /** The mover holds this advisory lock on a primary to keep new stamps out. "pgyardgt" in ASCII. */
  cutoverLock: 0x7067_7961_7264_6774n,
  /** A stamp is the shared advisory lock (`mapVersionLockClass(map version)`, router id). These are its upper 16 bits. */
  mapVersionLockPrefix: 0x7067,
  /** A router's listening connection holds (`listenerClass`, router id). */
  listenerClass: 0x7068_0000,
  /** Its payload is a shard whose stamps are wanted back, `pauseIsNear`, or empty for a new map. */
  channel: 'pgyard_move',
  pauseIsNear: '!',
  /** A router that has been frozen, or has not seen the catalog, for this long doubts its stamps. */
  doubtAfterMs: 3000,
  /** The mover ends the connections of a router that has been silent for this long. */
  evictAfterMs: 5000,
} as const;

export function mapVersionLockClass(mapVersion: number): number {
  return MOVE_FENCE.mapVersionLockPrefix * 0x1_0000 + (mapVersion % 0x1_0000);
}

/** True for the rows of `pg_locks` that are stamps. */
export const IS_MAP_VERSION_LOCK_SQL = `(locktype = 'advisory' AND objsubid = 2 AND mode = 'ShareLock'
  AND classid::pg_catalog.int8 / 65536 = ${MOVE_FENCE.mapVersionLockPrefix})`;
