import type { ShardMap } from '@pgyard/shard-map';
import { unenforceableConstraints } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import type { ClusterSessions } from './shard-sessions';

/** Warns of what will not work as on one server once rows are written to several shards. */
export async function checkWrites(shards: ClusterSessions, map: ShardMap, findings: Findings): Promise<void> {
  const constraints = new Set<string>();
  for (const { primary } of shards) {
    await primary.transaction(async () => {
      for (const { problem, wayOut } of await unenforceableConstraints(primary, map)) {
        constraints.add(`${problem} The way out: ${wayOut}`);
      }
      const { slots } = await primary.row<{ slots: string }>(
        `SELECT current_setting('max_prepared_transactions') AS slots`,
      );
      if (slots !== '0' || shards.length === 1) return;
      findings.warn(
        `${primary.label} has max_prepared_transactions = 0, so DDL and transactions that write several shards will be refused. Set it to max_connections on every node, replicas first, and restart them.`,
      );
    });
  }
  for (const warning of constraints) findings.warn(warning);
}
