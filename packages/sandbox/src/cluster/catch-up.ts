import type { ClusterNode } from './cluster-node';
import { waitFor } from '../wait-for';

// The insert position also covers asynchronous commits. At the start of a page it points past the page's header
// (24 bytes, or 40 for a segment's first page), where no record ends and so no replica ever arrives.
const END_OF_WAL = `
  SELECT (lsn - CASE WHEN (lsn - '0/0') % bytes_per_wal_segment = 40 THEN 40
                     WHEN (lsn - '0/0') % wal_block_size = 24 THEN 24 ELSE 0 END)::text AS lsn
  FROM pg_current_wal_insert_lsn() AS lsn, pg_control_init()`;

// Only flushed WAL is sent, and WAL that ends in no commit can stay unflushed for 15 seconds. This commit flushes it.
const FLUSH = `
  SELECT set_config('synchronous_commit', 'local', true), pg_logical_emit_message(true, 'pgyard-sandbox', '')
  WHERE pg_current_wal_flush_lsn() < $1`;

/** Waits until those of a shard's nodes that can replay have replayed all that its primary has written. */
export async function catchUp(shard: readonly ClusterNode[]): Promise<void> {
  const primaries: ClusterNode[] = [];
  const replicas: ClusterNode[] = [];
  for (const node of shard.filter((each) => each.isInTouchWithPeers)) {
    if (await node.holds('NOT pg_is_in_recovery()')) primaries.push(node);
    else if (await node.holds('NOT pg_is_wal_replay_paused()')) replicas.push(node);
  }
  for (const replica of replicas) {
    const primary = await upstreamOf(replica, primaries);
    if (!primary) continue;
    const lsn = (await primary.query<{ lsn: string }>(END_OF_WAL)).rows[0]?.lsn;
    await primary.query(FLUSH, [lsn]);
    await waitFor(
      () => replica.holds('pg_last_wal_replay_lsn() >= $1', [lsn]),
      `replica ${replica.name} to catch up with ${primary.name}`,
    );
  }
}

async function upstreamOf(replica: ClusterNode, primaries: readonly ClusterNode[]): Promise<ClusterNode | undefined> {
  const { rows } = await replica.query<{ primary_conninfo: string }>('SHOW primary_conninfo');
  const words = new Set(rows[0]?.primary_conninfo.split(/[^\w.-]+/));
  return primaries.find(({ peerAddress, options }) =>
    [peerAddress, options].some(({ host, port }) => words.has(host) && words.has(String(port))),
  );
}
