import { parentLookup, SqlBuilder, type Destination } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { storedKeyOf } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';
import type { FollowUp } from './follow-up';
import { addSearch, distinctRows } from './match-values';

const BATCH = 5000;

/**
 * The shard of each row of a table that has a parent, from its values in the placing columns. A row whose parent is
 * nowhere goes to the home shard, whose foreign key says so.
 */
export async function shardsOfParents(
  followUp: FollowUp,
  { ancestry, placing, map }: Destination,
  rows: TextRows,
): Promise<ShardName[]> {
  const owners = new Map<string, ShardName | undefined>();
  const all = distinctRows(rows.filter((row) => !row.includes(null)));
  for (let at = 0; ancestry && at < all.length; at += BATCH) {
    const { steps, placement, type } = ancestry;
    const { from, key } = parentLookup(ancestry);
    const typesSql = placing.map(({ baseTypeSql }) => baseTypeSql);
    const wanted = { columns: steps[0].key.parentColumns, typesSql, rows: all.slice(at, at + BATCH) };
    for (const [place, text] of await followUp.read(addSearch(new SqlBuilder(), from, wanted, key))) {
      const found = typeof text === 'string' ? storedKeyOf(type, text) : undefined;
      if (found !== undefined)
        owners.set(JSON.stringify(wanted.rows[Number(place)]), map.ownerOf(placement, type, found));
    }
  }
  return rows.map((row) => owners.get(JSON.stringify(row)) ?? map.home);
}
