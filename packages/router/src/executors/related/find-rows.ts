import { keySpaceOf, SqlBuilder, type Relation } from '@pgyard/planner';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { claimTableName, storedKeyOf } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';

/**
 * Asks every shard for the rows of a table that have these values in the columns of a unique index, as a foreign key
 * does: whatever the role may see. Gives the shard of each, by its place.
 */
export async function findRows(
  table: Relation,
  { columns, rows }: { readonly columns: readonly string[]; readonly rows: TextRows },
  map: ShardMap,
  ask: (select: SqlBuilder, shard: ShardName) => Promise<TextRows>,
): Promise<Map<number, ShardName>> {
  const found = new Map<number, ShardName>();
  const index = table.uniqueIndexes.find(
    ({ keys, isStrict }) => isStrict && keys.length === columns.length && columns.every((name) => keys.includes(name)),
  );
  if (!index) return found;
  const wanted = JSON.stringify(rows.map((row) => index.keys.map((name) => row[columns.indexOf(name ?? '')])));
  const select = new SqlBuilder().add('SELECT pgyard.find_values(').bind(claimTableName(table.schema, table.name));
  select.add(', ').bind(index.name).add(', ').bind(wanted).add(`, false, '0')`);
  const space = keySpaceOf(table, map);
  for (const { name: shard } of map.shards) {
    const hits = JSON.parse((await ask(select, shard))[0]?.[0] ?? '[]') as [place: number, key: string | null][];
    for (const [place, text] of hits) {
      // The two shards of a move also have each other's rows.
      const key = space && text !== null ? storedKeyOf(space.type, text) : undefined;
      if (!space || key === undefined || map.ownerOf(space.placement, space.type, key) === shard)
        found.set(place, shard);
    }
  }
  return found;
}
