export { abort, drainShard, move, rebalance, type RebalanceOptions } from './moves';
export { DEFAULT_LIMITS, DEFAULT_TIMEOUT_MS } from './options';
export type { Access, BatchReport, Limits, MoveOptions, MoveReport, Progress, Step } from './options';
export type { Selection } from './plan/selection';
export { addShard, type NewShard } from './shards/add-shard';
export { removeShard } from './shards/remove-shard';
export { verify, type VerifyReport } from './verify';
export { relieveFullShard, type WatchRound } from './watch';
