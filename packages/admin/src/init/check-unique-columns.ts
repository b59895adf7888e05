import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap } from '@pgyard/shard-map';
import { canBeLookedUp, uniqueIndexes } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { formatTableName } from '../table-name';
import type { FoundTable } from './check-tables';

/** Checks the columns under `lookup` and `assumeUnique`, of the tables that exist. */
export async function checkUniqueColumns(
  home: AdminConnection,
  map: ShardMap,
  tables: readonly FoundTable[],
  findings: Findings,
): Promise<void> {
  const listing = tables.filter(({ lookup, assumeUnique, copies }) => (lookup ?? assumeUnique) && copies.length > 0);
  if (listing.length === 0) return;
  const all = await home.transaction(() => uniqueIndexes(home, map));
  for (const table of listing) {
    const { lookup = [], assumeUnique = [], copies, placement } = table;
    const name = formatTableName(table);
    const names = copies[0]?.facts.columns.map((column) => column.name) ?? [];
    const indexes = all.filter((index) => index.entry.schema === table.schema && index.entry.name === table.name);
    for (const column of [...lookup, ...assumeUnique]) {
      const own = indexes.filter(({ keys }) => keys.some((key) => key.column === column));
      if (!names.includes(column)) {
        findings.refuse(
          'PGYARD_KEY_COLUMN',
          `"${name}" has no column "${column}".`,
          `use one of: ${names.join(', ')}.`,
        );
      } else if (placement.kind === 'sharded' && column === placement.key) {
        findings.warn(`"${column}" is the shard key of "${name}", so listing it changes nothing.`);
      } else if (lookup.includes(column) && !own.some(canBeLookedUp)) {
        findings.refuse(
          'PGYARD_KEY_COLUMN',
          `"${name}"."${column}" cannot have a lookup: that takes an integer, text, citext or uuid column with a unique constraint of its own, neither partial nor deferrable.`,
          'add such a constraint first, or take the column out of "lookup".',
        );
      } else if (own.length === 0) {
        findings.warn(
          `"${name}"."${column}" is in no unique constraint that lacks the shard key, so "assumeUnique" changes nothing.`,
        );
      }
    }
  }
}
