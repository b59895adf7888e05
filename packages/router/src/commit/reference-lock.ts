/**
 * An advisory lock, "pgyardrf" in ASCII. A transaction that changed a reference table holds it shared from before its
 * first commit to its last. Whoever has seen that change on the home shard can so wait until the other copies have it.
 */
export const REFERENCE_LOCK = 0x7067_7961_7264_7266n;
