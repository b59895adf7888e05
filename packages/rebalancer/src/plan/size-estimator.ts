import type { Batch, ShardName } from '@pgyard/shard-map';
import { escapeIdentifier } from 'pg';

import type { Cluster } from '../cluster/cluster';
import type { Size } from '../options';
import type { MoverConnection } from '../cluster/mover-connection';
import { isSharded, placingKey, testKeySql } from '../cluster/row-key';
import { tablesMovedBy, readTables, rowFilter, type Table } from '../cluster/tables';

/** A larger table is sampled. */
const SAMPLE_PAGES = 2000;
const ROW_OVERHEAD_BYTES = 28;
const NOTHING: Size = { rows: 0, bytes: 0 };

const FILES_SQL = `SELECT (pg_relation_size($1::oid) / current_setting('block_size')::int)::float8 AS pages,
  pg_total_relation_size($1::oid)::float8 AS total, pg_table_size($1::oid)::float8 AS heap`;

/** Sizes of live rows with their share of the indexes. Files would mislead: they do not shrink when rows move away. */
export class SizeEstimator {
  private readonly tables = new Map<ShardName, Table[]>();
  private readonly hashed = new Map<ShardName, Map<number, Size>>();

  constructor(private readonly cluster: Cluster) {}

  /** By virtual shard, of the hashed rows that are on this shard. */
  async virtualShards(shard: ShardName): Promise<ReadonlyMap<number, Size>> {
    const known = this.hashed.get(shard);
    if (known) return known;
    const { map } = this.cluster;
    const server = await this.cluster.primary(shard);
    const sizes = new Map<number, Size>();
    for (const table of await this.tablesOn(shard)) {
      if (placingKey(table)?.placement.distribution !== 'hash') continue;
      const part = testKeySql(table, undefined, {
        ofKey: ({ type, sql }) => map.virtualShardSql(type, sql),
        withoutParent: 'NULL',
      });
      for (const size of await weigh(server, table, part, 'true')) {
        sizes.set(size.part, total([size, sizes.get(size.part)]));
      }
    }
    this.hashed.set(shard, sizes);
    return sizes;
  }

  async batch(batch: Batch): Promise<Size> {
    const { cargo, from } = batch;
    if (cargo.kind === 'virtual-shards') {
      const sizes = await this.virtualShards(from);
      return total(cargo.virtualShards.map((virtualShard) => sizes.get(virtualShard)));
    }
    const filter = rowFilter(this.cluster.map, batch);
    return this.sum(from, tablesMovedBy(batch, await this.tablesOn(from)), filter);
  }

  /** The size of its database, with sharded tables counted by their live rows. */
  async usedBytes(shard: ShardName): Promise<number> {
    const sharded = (await this.tablesOn(shard)).filter(isSharded);
    const { rest } = await (
      await this.cluster.primary(shard)
    ).row<{ rest: number }>(
      `SELECT (pg_database_size(current_database()) - coalesce(sum(pg_total_relation_size(oid)), 0))::float8 AS rest
       FROM unnest($1::oid[]) oid`,
      [sharded.map(({ oid }) => oid)],
    );
    return rest + (await this.sum(shard, sharded, () => 'true')).bytes;
  }

  async tablesOn(shard: ShardName): Promise<Table[]> {
    const tables = this.tables.get(shard) ?? (await readTables(await this.cluster.primary(shard), this.cluster.map));
    this.tables.set(shard, tables);
    return tables;
  }

  private async sum(shard: ShardName, tables: readonly Table[], filter: (table: Table) => string): Promise<Size> {
    const server = await this.cluster.primary(shard);
    const sizes: Size[] = [];
    for (const table of tables) sizes.push(...(await weigh(server, table, '0', filter(table))));
    return total(sizes);
  }
}

export function total(sizes: readonly (Size | undefined)[]): Size {
  return sizes.reduce<Size>(
    (sum, size = NOTHING) => ({ rows: sum.rows + size.rows, bytes: sum.bytes + size.bytes }),
    NOTHING,
  );
}

async function weigh(
  server: MoverConnection,
  table: Table,
  partSql: string,
  filter: string,
): Promise<(Size & { part: number })[]> {
  if (table.kind !== 'r') return [];
  const files = await server.row<{ pages: number; total: number; heap: number }>(FILES_SQL, [table.oid]);
  const share = Math.min(1, SAMPLE_PAGES / files.pages);
  // Column by column, since measuring the whole row would read its large values.
  const widths = table.columns.map(({ name }) => `coalesce(pg_column_size(${escapeIdentifier(name)}), 0)::int8`);
  const parts = await server.rows<Size & { part: number | null }>(`
    SELECT (${partSql})::int AS part, count(*)::float8 AS rows, sum(${[ROW_OVERHEAD_BYTES, ...widths].join(' + ')})::float8 AS bytes
    FROM ONLY ${table.sql} TABLESAMPLE SYSTEM (${100 * share}) REPEATABLE (0) WHERE ${filter} GROUP BY 1`);
  const withIndexes = files.heap > 0 ? files.total / files.heap : 1;
  // Rows without a key are in no virtual shard.
  return parts.flatMap(({ part, rows, bytes }) =>
    part === null ? [] : { part, rows: Math.round(rows / share), bytes: Math.round((bytes * withIndexes) / share) },
  );
}
