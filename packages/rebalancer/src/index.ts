export { abort, drainShard, move, rebalance, type RebalanceOptions } from './commands/moves';
export { DEFAULT_LIMITS, DEFAULT_TIMEOUT_MS } from './options';
export type { Access, BatchReport, Limits, MoveOptions, MoveReport, Progress, Step } from './options';
export type { Selection } from './plan/selection';
export { addShard, type NewShard } from './commands/add-shard';
export { removeShard } from './commands/remove-shard';
export { verify, type VerifyReport } from './commands/verify';
export { relieveFullShard, type WatchRound } from './commands/watch';

export { upgrade } from './commands/upgrade';
