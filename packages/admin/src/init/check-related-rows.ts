import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap, TableDefinition } from '@pgyard/shard-map';
import { foreignKeys, matchSql, namesForeignKey, type ForeignKey } from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import type { Findings } from '../findings';
import { formatTableName } from '../table-name';
import type { FoundTable } from './check-tables';
import type { ClusterSessions } from './shard-sessions';
import { sameTable } from './table-facts';

/** Checks the names under `crossing`, of the tables that exist. */
export async function checkCrossingNames(
  home: AdminConnection,
  map: ShardMap,
  tables: readonly FoundTable[],
  findings: Findings,
): Promise<void> {
  const listing = tables.filter(
    ({ crossing, copies }) => crossing && copies.some(({ shard }) => shard.primary === home),
  );
  if (listing.length === 0) return;
  const keys = await home.transaction(() => foreignKeys(home, map));
  for (const table of listing) {
    const name = formatTableName(table);
    const own = keys.filter(({ child }) => child.entry && sameTable(child.entry, table));
    for (const text of table.crossing ?? []) {
      const named = own.filter((key) => namesForeignKey(text, key.name, key.child.columns));
      const isColumn = table.copies.some(({ facts }) => facts.columns.some((column) => column.name === text));
      if (named.length === 0 && isColumn) {
        findings.warn(`"${text}" of "${name}" has no foreign key yet. One that is added later will cross shards.`);
      } else if (named.length === 0) {
        const hint = own.length > 0 ? `use one of: ${own.map((key) => key.name).join(', ')}.` : 'leave "crossing" out.';
        findings.refuse('PGYARD_KEY_COLUMN', `"${text}" under "crossing" names no foreign key of "${name}".`, hint);
      } else if (!named.some(({ kind }) => kind === 'crossing')) {
        findings.warn(
          `the rows that "${text}" of "${name}" joins are always on one shard, so "crossing" changes nothing.`,
        );
      }
    }
  }
}

/** Refuses rows that are not on the shard of the row that they point to, under a key that from now on demands it. */
export async function checkRelatedRows(
  shards: ClusterSessions,
  map: ShardMap,
  placedAnew: readonly TableDefinition[],
  findings: Findings,
): Promise<void> {
  const isNew = ({ entry }: ForeignKey['child']): boolean => !!entry && placedAnew.some((one) => sameTable(one, entry));
  for (const { name: shard, primary } of map.format < 2 ? [] : shards) {
    for (const key of await primary.transaction(() => foreignKeys(primary, map))) {
      const { name, kind, child, parent } = key;
      const table = `"${formatTableName(child)}" on shard ${shard}`;
      const nulls = `num_nulls(${child.columns.map((column) => `c.${escapeIdentifier(column)}`).join(', ')})`;
      const placesAnew = kind === 'parent' && isNew(child);
      if (placesAnew && shard !== map.home && (await example(primary, key, `${nulls} > 0`))) {
        const hint = 'such rows live on the home shard. Give them a parent, or keep the table as it was.';
        findings.refuse('PGYARD_ROWS_MISPLACED', `${table} has rows whose foreign key "${name}" is NULL.`, hint);
      }
      // A new reference table has yet to be copied.
      const isWhole = parent.entry?.placement.kind === 'reference';
      if (!placesAnew && (kind === 'crossing' || !key.isRelaxed || !key.isValidated || isWhole)) continue;
      const found = `SELECT FROM ${parent.rows} p WHERE ${matchSql(key, 'c', child.columns)}`;
      const values = await example(primary, key, `${nulls} = 0 AND NOT EXISTS (${found})`);
      if (values === undefined) continue;
      findings.refuse(
        'PGYARD_ROWS_MISPLACED',
        `${table} has rows whose foreign key "${name}" points to no row of "${formatTableName(parent)}" there, such as ${values}.`,
        kind === 'local'
          ? `keep "${name}" under "crossing", or point those rows to their own tenant's.`
          : 'keep the tables as they were. A table can take a "parent" while it is empty, or all of its parents are on its shard.',
      );
    }
  }
}

async function example(node: AdminConnection, { child }: ForeignKey, condition: string): Promise<string | undefined> {
  const row = `ROW(${child.columns.map((column) => `c.${escapeIdentifier(column)}`).join(', ')})::text`;
  const [found] = await node.transaction(() =>
    node.rows<{ row: string }>(`SELECT ${row} AS row FROM ${child.rows} c WHERE ${condition} LIMIT 1`),
  );
  return found && `(${child.columns.join(', ')})=${found.row}`;
}
