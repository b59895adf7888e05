import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap, ShardName } from '@pgyard/shard-map';

/** From the gravest down. */
export const SEVERITIES = ['error', 'warning', 'advice'] as const;
export type Severity = (typeof SEVERITIES)[number];

export interface Observation {
  readonly severity: Severity;
  readonly message: string;
  readonly fix: string;
}

export interface Expectations {
  /** How many processes have a pool on this cluster, and each pool's `max`. */
  readonly processes?: number | undefined;
  readonly poolMax?: number | undefined;
  readonly slowMs?: number | undefined;
}

export interface ExaminedNode {
  readonly shard: ShardName;
  /** `host:port`, which shards that are databases of one server have in common. */
  readonly server: string;
  readonly session: AdminConnection;
  readonly isPrimary: boolean;
}

/** What one check is given. */
export interface Examination {
  readonly map: ShardMap | undefined;
  readonly expectations: Expectations;
  /** The nodes that answer. */
  readonly nodes: readonly ExaminedNode[];
  /** The primary of each shard that has exactly one. */
  readonly primaries: readonly ExaminedNode[];
  /** Every node of the cluster answers. */
  readonly isComplete: boolean;
  readonly report: (severity: Severity, message: string, fix: string) => void;
  /** Runs `work` on all those nodes at once. A node where it fails is reported, and left out of the result. */
  readonly onEach: <T>(
    nodes: readonly ExaminedNode[],
    work: (session: AdminConnection, node: ExaminedNode) => Promise<T>,
  ) => Promise<Map<ExaminedNode, T>>;
}

/** Names come out qualified, whatever each server's own search_path is. */
export function readOnly<T>(session: AdminConnection, work: () => Promise<T>): Promise<T> {
  return session.transaction(async () => {
    await session.rows('SET TRANSACTION READ ONLY; SET LOCAL search_path = pg_catalog; SET LOCAL jit = off');
    return work();
  });
}

export function rowsOn<Row>(session: AdminConnection, text: string, values?: unknown[]): Promise<Row[]> {
  return readOnly(session, () => session.rows<Row>(text, values));
}

export function rowOn<Row>(session: AdminConnection, text: string, values?: unknown[]): Promise<Row> {
  return readOnly(session, () => session.row<Row>(text, values));
}
