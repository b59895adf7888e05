// For pgyard's other packages. It is not published, so these names may change.
export type { BreakerState } from './breaker';
export type { Lsn } from './lsn';
export type { Liveness, NodeDefinition, NodeMonitor } from './node-monitor';
export type { Role } from './probes';
export { FENCED_SETTING, TIMELINE_SQL } from './probes';
export { ShardMonitor, type NodeHealth, type ShardMonitorOptions, type WalMark } from './shard-monitor';
