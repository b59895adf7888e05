import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap } from '@pgyard/shard-map';
import { installSupport, installTriggersAndSequences, slicedIds } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import type { ClusterSessions } from './shard-sessions';

interface IdColumn {
  readonly table: string;
  readonly column: string;
  readonly sequence: string;
}

const ID_COLUMNS = `
  SELECT format('%I.%I', schema, name) AS "table", quote_ident(attname) AS "column", seqrelid::regclass::text AS sequence
  FROM unnest($1::text[], $2::text[]) wanted(schema, name)
  JOIN pg_attribute ON attrelid = to_regclass(format('%I.%I', schema, name))
  JOIN pg_sequence ON seqincrement > 0 AND seqrelid IN (
    SELECT refobjid FROM pg_attrdef f JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = f.oid
    WHERE adrelid = attrelid AND adnum = attnum
    UNION ALL SELECT objid FROM pg_depend
    WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid AND refobjsubid = attnum AND deptype = 'i')
  WHERE atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)`;

/** Gives each shard the functions, guards and sequences that writes need. It changes only what is missing or stale. */
export async function installOnShards(shards: ClusterSessions, map: ShardMap, findings: Findings): Promise<void> {
  for (const { name, primary } of shards) {
    // In its own transaction, so that commits across shards do not wait for the locks of the next step.
    await primary.transaction(() => installSupport(primary, map, name));
    const notOwned = await primary.transaction(() => installTriggersAndSequences(primary, map, name));
    if (notOwned.length === 0) continue;
    findings.warn(
      `on shard ${name}, this role does not own ${notOwned.join(', ')}, so rows written there go unchecked. Run this command again as a superuser, or as a member of the owner's role.`,
    );
  }
  await advanceSequences(shards, map);
}

// Routers draw ids from the home shard, whose sequences know nothing of rows that were loaded elsewhere.
async function advanceSequences([{ primary: home }, ...others]: ClusterSessions, map: ShardMap): Promise<void> {
  const tables = map.tables.filter(({ placement }) => placement.kind === 'sharded');
  const names = [tables.map(({ schema }) => schema), tables.map(({ name }) => name)];
  for (const column of await home.transaction(() => home.rows<IdColumn>(ID_COLUMNS, names))) {
    for (const { primary } of others) {
      const highest = await primary.transaction(() => highestId(primary, column, map));
      if (highest === null) continue;
      const sql = `SELECT setval($1, $2) FROM ${column.sequence} WHERE last_value - (NOT is_called)::int < $2`;
      await home.transaction(() => home.rows(sql, [column.sequence, highest]));
    }
  }
}

async function highestId(node: AdminConnection, { table, column }: IdColumn, map: ShardMap): Promise<string | null> {
  if ((await node.rows('SELECT WHERE to_regclass($1) IS NOT NULL', [table])).length === 0) return null;
  const { bytes } = await node.row<{ bytes: number }>(
    `SELECT pg_column_size(coalesce((NULL::${table}).${column}, '0')) AS bytes`,
  );
  const unsliced = slicedIds(map, bytes).map(([low, high]) => `${column} NOT BETWEEN ${low} AND ${high}`);
  const sql = `SELECT max(${column})::text AS id FROM ${table} WHERE ${unsliced.join(' AND ')}`;
  return (await node.row<{ id: string | null }>(sql)).id;
}
