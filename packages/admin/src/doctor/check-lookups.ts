import { rowsOn, type Examination } from './examination';

/** With fewer, asking them all costs no more than a look-up and the row's shard. */
const LEAST_SHARDS = 3;
const NOTABLE_SCANS = 1000;

type Index = Readonly<{ schema: string; table: string; column: string; scans: number; found: number }>;

// A partition's index counts towards its parent's.
const UNIQUE_COLUMNS_SQL = `
  SELECT nspname AS schema, root.relname AS table, attname AS column, idx_scan::float8 AS scans, idx_tup_read::float8 AS found
  FROM pg_stat_user_indexes JOIN pg_index USING (indexrelid)
    JOIN pg_attribute ON attrelid = relid AND attnum = indkey[0] JOIN pg_type t ON t.oid = atttypid
    JOIN pg_type base ON base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    JOIN pg_class root ON root.oid = coalesce(pg_partition_root(relid), relid) JOIN pg_namespace n ON n.oid = root.relnamespace
  WHERE indisunique AND indimmediate AND indnkeyatts = 1 AND indpred IS NULL
    AND base.typname IN ('int2', 'int4', 'int8', 'text', 'varchar', 'uuid', 'citext')`;

/** A statement that asks every shard for one row leaves a scan that found nothing on all of them but one. */
export async function checkLookups({ map, nodes, onEach, report }: Examination): Promise<void> {
  if (!map || map.shards.length < LEAST_SHARDS) return;
  const counted = await onEach(nodes, (session) => rowsOn<Index>(session, UNIQUE_COLUMNS_SQL));
  const totals = new Map<string, Index>();
  for (const index of [...counted.values()].flat()) {
    const key = JSON.stringify([index.schema, index.table, index.column]);
    const { scans = 0, found = 0 } = totals.get(key) ?? {};
    totals.set(key, { ...index, scans: scans + index.scans, found: found + index.found });
  }
  for (const { schema, table, column, scans, found } of totals.values()) {
    const { placement, lookup } = map.tables.find((one) => one.schema === schema && one.name === table) ?? {};
    if (placement?.kind !== 'sharded' || placement.parent || placement.key === column || lookup?.includes(column))
      continue;
    const inVain = scans - found;
    if (inVain < NOTABLE_SCANS || inVain < scans / 2) continue;
    report(
      'advice',
      `${inVain} of ${scans} searches of ${schema}.${table} by ${column} found no row, as happens when every shard is asked for one.`,
      `add "lookup": [${JSON.stringify(column)}] to the table's entry in the config, and run "pgyard init" (docs/rows-by-id.md).`,
    );
  }
}
