import { Counter, Histogram, type Registry } from 'prom-client';

import { boundedLabel } from './bounded-label';
import type { Listeners } from './subscribe';

const SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];
const WIDTHS = [1, 2, 4, 8, 16, 32, 64, 128];
const MAX_NODES = 500;
const MAX_CODES = 50;

/** Registers the counters and histograms. The result gives the listeners that feed them for one pool. */
export function registerEventMetrics(registry: Registry): (pool: string) => Listeners {
  const common = (name: string, help: string, labels: string[]): ConstructorParameters<typeof Counter>[0] => ({
    name: `pgyard_${name}`,
    help,
    labelNames: ['pool', ...labels],
    registers: [registry],
  });
  const counter = (name: string, help: string, ...labels: string[]): Counter =>
    new Counter(common(`${name}_total`, help, labels));
  const histogram = (name: string, help: string, buckets: number[], ...labels: string[]): Histogram =>
    new Histogram({ ...common(name, help, labels), collect: undefined, buckets });

  const duration = histogram('statement_duration_seconds', 'From a call of query to its answer.', SECONDS, 'kind');
  const errors = counter('statement_errors', 'Statements that failed for their caller.', 'code');
  const wait = histogram('statement_wait_seconds', 'From a call of query to its first connection.', SECONDS);
  const nodeDuration = histogram('node_duration_seconds', "A node's part in a statement.", SECONDS, 'shard', 'node');
  const nodeErrors = counter('node_errors', 'Errors on a node, retried or not.', 'shard', 'node', 'code');
  const reads = counter('reads', 'Reads, by the role of the node that they were sent to.', 'shard', 'role');
  const width = histogram('read_shards', 'How many shards a read asked.', WIDTHS);
  const byId = counter('statements_by_id', 'Statements by id, by what led to their rows.', 'kind', 'found_by');
  const slow = counter('slow_statements', 'Statements that took slowMs or longer.');
  const fallbacks = counter('fallbacks', 'Reads that went to the primary for want of a replica.', 'shard', 'cause');
  const retries = counter('retries', 'Statements that were sent again.', 'shard', 'cause');
  const commits = counter('cross_shard_commits', 'Commits that changed several shards.', 'outcome');
  const promotions = counter('promotions', 'Replicas that were seen to become the primary.');

  return (pool) => {
    const [shardLabel, nodeLabel] = [boundedLabel(MAX_NODES), boundedLabel(MAX_NODES)];
    const anyCode = boundedLabel(MAX_CODES);
    // A function can raise any SQLSTATE, while our own codes are few and alerts rest on them.
    const codeLabel = (code: string): string => (code.startsWith('PGYARD_') ? code : anyCode(code));
    // increase() cannot see a series' first sample, and these matter the first time.
    for (const outcome of ['committed', 'rolled-back', 'unknown']) commits.inc({ pool, outcome }, 0);
    errors.inc({ pool, code: 'PGYARD_OUTCOME_UNKNOWN' }, 0);
    promotions.inc({ pool }, 0);
    return {
      statement({ at, kind, durationMs, nodes, errorCode, foundBy }) {
        duration.observe({ pool, kind }, durationMs / 1000);
        if (errorCode !== undefined) errors.inc({ pool, code: codeLabel(errorCode) });
        if (foundBy) byId.inc({ pool, kind, found_by: foundBy });
        if (nodes[0]) wait.observe({ pool }, Math.max(0, nodes[0].at - (at - durationMs)) / 1000);
        if (nodes[0] && kind === 'read') width.observe({ pool }, new Set(nodes.map(({ shard }) => shard)).size);
        for (const visit of nodes) {
          const place = { pool, shard: shardLabel(visit.shard), node: nodeLabel(visit.node) };
          nodeDuration.observe(place, visit.durationMs / 1000);
          if (visit.errorCode !== undefined) nodeErrors.inc({ ...place, code: codeLabel(visit.errorCode) });
          if (kind === 'read') reads.inc({ pool, shard: place.shard, role: visit.role });
        }
      },
      slow: () => slow.inc({ pool }),
      fallback: ({ shard, cause }) => fallbacks.inc({ pool, shard: shardLabel(shard), cause }),
      retry: ({ shard, cause }) => retries.inc({ pool, shard: shardLabel(shard), cause }),
      commit: ({ outcome }) => commits.inc({ pool, outcome }),
      role: ({ to }) => promotions.inc({ pool }, Number(to === 'primary')),
    };
  };
}
