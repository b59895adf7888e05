import type { ClusterSource, Environment } from '@pgyard/admin';
import type { ShardMap, ShardName } from '@pgyard/shard-map';

/** How to reach a cluster. */
export interface Access {
  readonly source: ClusterSource;
  readonly env: Environment;
  /** For each statement, and for each wait on something that is in the way. */
  readonly timeoutMs?: number | undefined;
}

export interface Limits {
  /** How long routers may be held while transactions end and the target catches up. */
  readonly maxPauseMs: number;
  /** The mover waits while a replica of the source or the target is further behind. */
  readonly maxLagBytes: number;
  /** A batch whose slot holds back more WAL is undone and tried in halves. */
  readonly maxSlotBytes: number;
  readonly batchBytes: number;
  /** The most virtual shards in one batch. */
  readonly batchSize: number;
}

export const DEFAULT_TIMEOUT_MS = 3_600_000;
export const DEFAULT_LIMITS: Limits = {
  maxPauseMs: 150,
  maxLagBytes: 64 * 2 ** 20,
  maxSlotBytes: 8 * 2 ** 30,
  batchBytes: 2 * 2 ** 30,
  batchSize: Infinity,
};

export interface MoveOptions extends Access {
  readonly limits?: { readonly [Name in keyof Limits]?: number | undefined };
  /** Asked once the checks have passed, if there is something to do. False leaves everything as it is. */
  readonly approve?: (plan: MoveReport) => boolean | Promise<boolean>;
  /** The move waits for it to return. */
  readonly onProgress?: (progress: Progress) => void | Promise<void>;
}

export interface Size {
  readonly rows: number;
  readonly bytes: number;
}

/** The size is estimated from a sample of large tables. */
export interface BatchReport extends Size {
  readonly from: ShardName;
  readonly to: ShardName;
  readonly what: string;
}

export interface MoveReport {
  readonly applied: boolean;
  /** What is done besides moving rows, in words. */
  readonly changes: readonly string[];
  readonly batches: readonly BatchReport[];
  readonly warnings: readonly string[];
  /** The longest time from asking for the cutover lock to releasing it, by the mover's clock. */
  readonly longestPauseMs: number;
  readonly map: ShardMap;
}

export type Step = 'announce' | 'copy' | 'catch-up' | 'compare' | 'cut-over' | 'clean' | 'undo';

export interface Progress {
  readonly step: Step;
  /** Counted from 1. */
  readonly batch: number;
  readonly batches: number;
  readonly from: ShardName;
  readonly to: ShardName;
  /** Copied by this run so far, and its estimate of all that it will copy. */
  readonly rows: number;
  readonly totalRows: number;
  readonly rowsPerSecond: number;
  readonly secondsLeft: number | undefined;
  /** What is in the way, if something is. */
  readonly waitingFor?: string | undefined;
}
