export { FailoverMonitor } from './failover/failover-monitor';
export { failoverStatus, setFailoverPaused, type FailoverStatus } from './failover/failover-status';
export type { FailoverNode, FailoverOptions, FenceRequest } from './failover/options';
export { rejoin, type RejoinOptions, type RejoinResult } from './failover/rejoin';
export { switchover, type SwitchoverOptions, type SwitchoverResult } from './failover/switchover';
export type { FailoverEvent } from './failover/term';

// The rest was published by accident, and stays so that no program breaks. Other packages use internal.ts instead.
export {
  /** @deprecated Internal to pgyard. */
  type BreakerState,
} from './breaker';
export {
  /** @deprecated Internal to pgyard. */
  type Lsn,
} from './lsn';
export {
  /** @deprecated Internal to pgyard. */
  type Liveness,
  /** @deprecated Internal to pgyard. */
  type NodeDefinition,
  /** @deprecated Internal to pgyard. */
  type NodeMonitor,
} from './node-monitor';
export {
  /** @deprecated Internal to pgyard. */
  type Role,
} from './probes';
export {
  /** @deprecated Internal to pgyard. */
  FENCED_SETTING,
  /** @deprecated Internal to pgyard. */
  TIMELINE_SQL,
} from './probes';
export {
  /** @deprecated Internal to pgyard. */
  ShardMonitor,
  /** @deprecated Internal to pgyard. */
  type NodeHealth,
  /** @deprecated Internal to pgyard. */
  type ShardMonitorOptions,
  /** @deprecated Internal to pgyard. */
  type WalMark,
} from './shard-monitor';
