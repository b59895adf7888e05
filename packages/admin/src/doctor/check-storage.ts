import { formatBytes } from '../format-bytes';
import { fairBytes, shardBytes } from '../nodes/shard-sizes';
import { readOnly, rowsOn, type Examination } from './examination';

const MB = 1024 * 1024;
const SKEW = 1.5;
/** Less than this is not worth anyone's time, whatever the ratio. */
const NOTABLE_BYTES = 8 * MB;
const NOTABLE_INDEX_BYTES = MB;
const NOTABLE_DEAD_ROWS = 10_000;
const ROW_OVERHEAD_BYTES = 32;

// The estimate needs statistics for every column.
const BLOAT_SQL = `
  SELECT * FROM (
    SELECT relid::regclass::text AS name, n_dead_tup::float8 AS dead, n_live_tup::float8 AS live,
      relpages::float8 * current_setting('block_size')::int AS bytes,
      (SELECT reltuples::float8 * (sum(avg_width * (1 - null_frac)) + ${ROW_OVERHEAD_BYTES}) FROM pg_stats
        WHERE pg_stats.schemaname = s.schemaname AND tablename = s.relname AND NOT inherited AND reltuples >= 0
        HAVING count(*) = (SELECT count(*) FROM pg_attribute WHERE attrelid = relid AND attnum > 0 AND NOT attisdropped))
      * 100 / coalesce((SELECT option_value::int FROM pg_options_to_table(reloptions) WHERE option_name = 'fillfactor'), 100) AS needed
    FROM pg_stat_user_tables s JOIN pg_class c ON c.oid = relid
    WHERE schemaname <> 'pgyard' AND relpersistence <> 't'
      AND (n_dead_tup > ${NOTABLE_DEAD_ROWS} OR relpages::float8 * current_setting('block_size')::int > ${NOTABLE_BYTES})) t
  WHERE dead > greatest(live, ${NOTABLE_DEAD_ROWS}) OR (bytes > 2 * needed AND bytes > needed + ${NOTABLE_BYTES})`;

// Unique and exclusion indexes are useful even if never read. A partition's index counts towards its parent's.
const INDEXES_SQL = `
  SELECT coalesce(pg_partition_root(indexrelid), indexrelid::regclass)::text AS name, idx_scan::float8 AS scans,
    relpages::float8 * current_setting('block_size')::int AS bytes
  FROM pg_stat_user_indexes JOIN pg_index USING (indexrelid) JOIN pg_class c ON c.oid = indexrelid
  WHERE NOT (indisunique OR indisexclusion) AND schemaname <> 'pgyard' AND relpersistence <> 't'`;

export async function checkSkew({ map, primaries, onEach, report }: Examination): Promise<void> {
  if (!map || map.shards.length < 2) return;
  const measured = await onEach(primaries, (session) => readOnly(session, () => shardBytes(session, map)));
  const sizes = new Map([...measured].map(([{ shard }, bytes]) => [shard, bytes]));
  for (const [shard, fair] of fairBytes(map, sizes)) {
    const bytes = sizes.get(shard) ?? 0;
    if (bytes <= Math.max(fair * SKEW, fair + NOTABLE_BYTES)) continue;
    report(
      'warning',
      `shard ${shard} holds ${formatBytes(bytes)} of sharded tables, where its weight calls for ${formatBytes(fair)}.`,
      'run "pgyard rebalance", or move its largest keys with "pgyard move". After a move, VACUUM FULL frees the space.',
    );
  }
}

export async function checkBloat({ primaries, onEach, report }: Examination): Promise<void> {
  type Table = Readonly<{ name: string; dead: number; live: number; bytes: number; needed: number }>;
  await onEach(primaries, async (session) => {
    for (const { name, dead, live, bytes, needed } of await rowsOn<Table>(session, BLOAT_SQL)) {
      if (dead > Math.max(live, NOTABLE_DEAD_ROWS)) {
        const message = `${name} on ${session.label} has ${dead} dead rows and ${live} live ones.`;
        report('advice', message, `end old transactions, then run VACUUM ${name}.`);
      } else {
        const message = `${name} on ${session.label} takes ${formatBytes(bytes)} for about ${formatBytes(needed)} of rows.`;
        report('advice', message, `unless it will grow again, run VACUUM FULL ${name}, which locks it, or pg_repack.`);
      }
    }
  });
}

/** Each node counts only its own scans, so nothing is said unless all have answered. */
export async function checkIndexes({ nodes, isComplete, onEach, report }: Examination): Promise<void> {
  type Index = Readonly<{ name: string; scans: number; bytes: number }>;
  const counted = await onEach(nodes, (session) => rowsOn<Index>(session, INDEXES_SQL));
  if (!isComplete || counted.size < nodes.length) return;
  const totals = new Map<string, Omit<Index, 'name'>>();
  for (const [{ isPrimary }, indexes] of counted) {
    for (const { name, scans, bytes } of indexes) {
      const total = totals.get(name) ?? { scans: 0, bytes: 0 };
      totals.set(name, { scans: total.scans + scans, bytes: total.bytes + (isPrimary ? bytes : 0) });
    }
  }
  for (const [name, { scans, bytes }] of totals) {
    if (scans > 0 || bytes < NOTABLE_INDEX_BYTES) continue;
    report(
      'advice',
      `the index ${name} (${formatBytes(bytes)}) has not been read on any node since their statistics were reset.`,
      `if that covers a full cycle of your work, run DROP INDEX ${name} through the pool.`,
    );
  }
}
