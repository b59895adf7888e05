import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap, ShardName } from '@pgyard/shard-map';

// The files are measured as they are, since statistics can be days old.
const SIZE_SQL = `
  WITH RECURSIVE sharded(oid) AS (
    SELECT c.oid FROM unnest($1::name[], $2::name[]) wanted(schema, name)
    JOIN pg_namespace n ON n.nspname = wanted.schema JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = wanted.name
    UNION SELECT inhrelid FROM sharded JOIN pg_inherits ON inhparent = sharded.oid)
  SELECT coalesce(sum(pg_total_relation_size(oid)), 0)::float8 AS bytes FROM sharded`;

/** The bytes of a shard's sharded tables, with their indexes. Without a map, those of its database. */
export async function shardBytes(node: AdminConnection, map: ShardMap | undefined): Promise<number> {
  const tables = map?.tables.filter(({ placement }) => placement.kind === 'sharded') ?? [];
  const { bytes } = await (map
    ? node.row<{ bytes: number }>(SIZE_SQL, [tables.map(({ schema }) => schema), tables.map(({ name }) => name)])
    : node.row<{ bytes: number }>('SELECT pg_database_size(current_database())::float8 AS bytes'));
  return bytes;
}

/** The bytes that each shard would hold if all were spread by weight. Empty unless every size is known. */
export function fairBytes(map: ShardMap, sizes: ReadonlyMap<ShardName, number>): Map<ShardName, number> {
  if (map.shards.some(({ name }) => !sizes.has(name))) return new Map();
  const bytes = map.shards.reduce((sum, { name }) => sum + (sizes.get(name) ?? 0), 0);
  const weights = map.shards.reduce((sum, { weight }) => sum + weight, 0);
  return new Map(map.shards.map(({ name, weight }) => [name, weights === 0 ? 0 : (bytes * weight) / weights]));
}
