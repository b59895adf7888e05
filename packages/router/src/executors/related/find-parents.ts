import { parentLookup, SqlBuilder, type Destination } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { storedKeyOf } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';
import { findRows } from './find-rows';
import type { FollowUp } from './follow-up';
import { addSearch, distinctRows } from './match-values';

const BATCH = 5000;

/**
 * The shard of each row of a table that has a parent, from its values in the placing columns. A row whose parent is
 * nowhere goes to the home shard, whose foreign key says so or, if it is deferred, waits for the parent.
 */
export async function shardsOfParents(
  followUp: FollowUp,
  destination: Destination,
  rows: TextRows,
): Promise<ShardName[]> {
  const { table, ancestry, map } = destination;
  const owners = new Map<string, ShardName | undefined>();
  const all = distinctRows(rows.filter((row) => !row.includes(null)));
  for (let at = 0; at < all.length; at += BATCH) {
    const batch = all.slice(at, at + BATCH);
    const found = await lookUp(followUp, destination, batch);
    batch.forEach((row, place) => owners.set(JSON.stringify(row), found.get(place)));
    const missing = batch.filter((_, place) => !found.has(place));
    if (ancestry?.steps[0].key.isDeferrable) followUp.session.transaction?.work.awaitParents(table, missing);
  }
  followUp.request.sentToParents = { key: table.placedBy ?? '', shards: owners };
  return rows.map((row) => owners.get(JSON.stringify(row)) ?? map.home);
}

async function lookUp(
  followUp: FollowUp,
  { ancestry, placing, map }: Destination,
  rows: TextRows,
): Promise<Map<number, ShardName>> {
  const found = new Map<number, ShardName>();
  if (!ancestry) return found;
  const { steps, placement, type } = ancestry;
  const { from, key } = parentLookup(ancestry);
  const wanted = { columns: steps[0].key.parentColumns, typesSql: placing.map(({ baseTypeSql }) => baseTypeSql), rows };
  const mayHide = steps.some(({ parent }) => parent.rowSecurity);
  for (const [place, text] of await followUp.read(addSearch(new SqlBuilder(), from, wanted, key))) {
    const stored = typeof text === 'string' ? storedKeyOf(type, text) : undefined;
    const owner = stored === undefined ? undefined : map.ownerOf(placement, type, stored);
    if (owner !== undefined || !mayHide) found.set(Number(place), owner ?? map.home);
  }
  if (!mayHide || found.size === rows.length) return found;
  return findRows(steps[0].parent, wanted, map, (select, shard) => followUp.read(select, { shard }));
}
