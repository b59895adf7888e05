import type { ShardMap, ShardName } from '@pgyard/shard-map';

import type { NodeReport } from '../cluster/cluster-status';

export interface WatchedNode extends NodeReport {
  /** Of its database, from whichever client. Null if unknown. */
  readonly transactionsPerSecond: number | null;
  /** Of its server. */
  readonly connections: number | null;
  readonly maxConnections: number | null;
}

export interface ShardSize {
  readonly shard: ShardName;
  readonly bytes: number | null;
  /** What its weight calls for. */
  readonly fairBytes: number | null;
}

export interface LogEntry {
  /** In ISO 8601. */
  readonly at: string;
  readonly shard: ShardName;
  readonly message: string;
}

/** The cluster at one moment. */
export interface Snapshot {
  readonly at: Date;
  readonly map: ShardMap | undefined;
  readonly nodes: readonly WatchedNode[];
  readonly sizes: readonly ShardSize[];
  /** The newest first. */
  readonly failovers: readonly LogEntry[];
  /** What could not be read, and so is missing or old. */
  readonly gaps: readonly string[];
}
