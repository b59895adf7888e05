import { isDeepStrictEqual } from 'node:util';
import { YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import { keyTypeOfColumn, needsFormat2, type ListedColumn, type ListedTable } from '@pgyard/shard-map/internal';
import { hasRows } from './all-rows';
import type { Sites } from './site';

export function keyOf({ placement, columns }: ListedTable): ListedColumn | undefined {
  return columns.find(({ name }) => placement.kind === 'sharded' && name === placement.key);
}

/** An empty table may go without its key for a while, as when a tool drops the column to add it anew. */
export async function refuseLostKey(sites: Sites, table: ListedTable, key: string): Promise<void> {
  for (const site of sites) {
    if (!(await hasRows(site, table.sql))) continue;
    const column = keyOf(table);
    if (column) throw unusableKey(table, column);
    throw new YardError(
      'PGYARD_KEY_COLUMN',
      `"${table.name}" has rows, and would have no column "${key}", its shard key.`,
      'keep that column in the table, or change the key in pgyard.json and run "pgyard init".',
    );
  }
}

export function problemWith(table: ListedTable, all: readonly ListedTable[], map: ShardMap): YardError | undefined {
  const { name, placement, oid } = table;
  if (!table.isTable) {
    const hint = 'give it another name, or take it out of pgyard.json and run "pgyard init".';
    return new YardError('PGYARD_TABLE_UNSUPPORTED', `"${name}" is listed in the map, so it must be a table.`, hint);
  }
  if (table.hasUnlistedParent || all.some((one) => one.oid === oid && !isDeepStrictEqual(one.placement, placement))) {
    const message = `"${name}" would be part of a table that is placed differently.`;
    return new YardError('PGYARD_TABLE_UNSUPPORTED', message, 'list the parent table, with the same key.');
  }
  if (placement.kind !== 'sharded' || placement.parent) return undefined;
  const column = keyOf(table);
  const type = keyTypeOfColumn(column);
  // A later statement may give it its key.
  if (!column || !type) return undefined;
  if (needsFormat2(type) && map.format < 2) {
    return new YardError(
      'PGYARD_KEY_TYPE',
      `the column "${column.name}" of "${name}", of type ${column.typeSql}, cannot be a shard key in catalog format ${map.format}.`,
      'update every router, then run "pgyard upgrade".',
    );
  }
  const wanted = map.document.distributions.find((one) => one.name === placement.distribution)?.keyType;
  if (column.deterministic && !column.generated && (wanted ?? type) === type) return undefined;
  return unusableKey(table, column, wanted);
}

function unusableKey({ name }: ListedTable, column: ListedColumn, wanted?: string): YardError {
  return new YardError(
    'PGYARD_KEY_TYPE',
    `the column "${column.name}" of "${name}", of type ${column.typeSql}, cannot be its shard key.`,
    `use ${wanted ? `the type of its distribution, ${wanted}` : 'smallint, integer, bigint, text, varchar, citext, uuid, date, timestamp or timestamptz'}, not generated and with a deterministic collation.`,
  );
}
