import type { AdminConnection } from '@pgyard/connection';
import type { PlanPreview } from '@pgyard/router/internal';
import { foreignKeys, type ForeignKey, type ForeignKeyEnd } from '@pgyard/shard-map/internal';

import { sameTable } from '../init/table-facts';
import { formatTableName } from '../table-name';
import { proposedMap } from './proposed-map';
import { readTables } from './read-tables';
import type { Link, SchemaModel, Table } from './schema-model';

export async function readModel(db: AdminConnection, preview: PlanPreview): Promise<SchemaModel> {
  const found = await readTables(db);
  const used = await preview.tablesUsedByRows(found);
  const tables = new Map<string, Table>();
  for (const [at, table] of found.entries()) {
    const labels = (isWritten: boolean): string[] =>
      (used[at] ?? []).filter((other) => other.isWritten === isWritten).map(formatTableName);
    tables.set(table.label, { ...table, reads: labels(false), writes: labels(true) });
  }
  // With every table listed, each end of a foreign key names the table that it is part of.
  const everything = proposedMap(new Map(found.map(({ label }) => [label, { kind: 'reference', reason: '' }])));
  const keys = await db.transaction(() => foreignKeys(db, everything));
  return { tables, links: keys.map((key) => toLink(key, tables)) };
}

/** The label of the listed table that the end is part of, or else its own. */
export function labelOf(end: ForeignKeyEnd): string {
  return formatTableName(end.entry ?? end);
}

function toLink({ name, child, parent, onDelete, isValidated }: ForeignKey, tables: SchemaModel['tables']): Link {
  const isWhole = (end: ForeignKeyEnd): boolean => end.entry !== undefined && sameTable(end, end.entry);
  return {
    name,
    child: labelOf(child),
    parent: labelOf(parent),
    columns: child.columns,
    parentColumns: parent.columns,
    isNullable: child.isNullable,
    onDelete,
    canPlace:
      isValidated &&
      !child.hasGenerated &&
      isWhole(child) &&
      isWhole(parent) &&
      !tables.get(labelOf(child))?.isInherited,
  };
}
