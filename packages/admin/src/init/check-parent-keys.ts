import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap, TableDefinition } from '@pgyard/shard-map';
import { foreignKeys, leadingToParent, listedTables, type ForeignKey } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { formatTableName } from '../table-name';
import { sameTable } from './table-facts';

type Problem = [message: string, hint: string];

/** Refuses a table with a new `parent` that has no one foreign key to place its rows on this node. Others may get it later. */
export async function checkParentKeys(
  node: AdminConnection,
  map: ShardMap,
  findings: Findings,
  placedAnew: readonly TableDefinition[] = map.tables,
): Promise<void> {
  const isNew = (entry: TableDefinition): boolean => placedAnew.some((other) => sameTable(entry, other));
  for (const problem of await node.transaction(() => parentKeyFaults(node, map, isNew)))
    findings.refuse('PGYARD_KEY_COLUMN', ...problem);
  for (const problem of await node.transaction(() => parentKeyFaults(node, map, (entry) => !isNew(entry))))
    findings.warn(problem.join(' To place it, '));
}

/** Within a transaction. Tables that do not exist yet have no faults. */
export async function parentKeyFaults(
  node: AdminConnection,
  map: ShardMap,
  isAsked: (entry: TableDefinition) => boolean = () => true,
): Promise<Problem[]> {
  const children = map.tables
    .filter(({ placement }) => placement.kind === 'sharded' && placement.parent)
    .filter(isAsked);
  if (children.length === 0) return [];
  const [keys, tables] = [await foreignKeys(node, map), await listedTables(node, map)];
  return children.flatMap((entry): Problem[] => {
    const [table, ...below] = tables
      .filter(({ placement }) => placement === entry.placement)
      .sort((a, b) => a.lineage.length - b.lineage.length);
    // A partition that is listed too is placed by its table's key.
    if (!table || tables.some(({ oid, lineage }) => oid === table.oid && lineage.length > 1)) return [];
    const what = `"${formatTableName(entry)}" on ${node.label}`;
    const problem = faultOf(what, entry, keys);
    if (problem) return [problem];
    const [heir] = leadingToParent(entry, keys)[0]?.child.isPartitioned ? [] : below;
    if (!heir) return [];
    const message = `${heir.sql} inherits from ${what}, but not the foreign key that places its rows.`;
    return [[message, 'use partitions in place of inheritance, or give the table a "key".']];
  });
}

function faultOf(what: string, entry: TableDefinition, keys: readonly ForeignKey[]): Problem | undefined {
  const wanted = entry.placement.kind === 'sharded' ? entry.placement.parent : undefined;
  if (!wanted) return undefined;
  const parent = `its parent "${formatTableName(wanted)}"`;
  const own = keys.filter(({ child }) => sameTable(child, entry));
  const leading = own.filter((key) => sameTable(key.parent, wanted));
  const named = (some: readonly ForeignKey[]): string =>
    some.map(({ name, child }) => `${name} (${child.columns.join(', ')})`).join(', ');
  const matching = leadingToParent(entry, keys);
  const [only, another] = matching;
  if (leading.length === 0) {
    const others = [...new Set(own.map((key) => formatTableName(key.parent)))].join(', ');
    const hint = `add one, give the table a "key"${others && `, or name a table that it points to: ${others}`}.`;
    return [`${what} has no foreign key to ${parent}.`, hint];
  }
  if (!only)
    return [`${what} has no foreign key "${wanted.via}" to ${parent}.`, `set "via" to one of: ${named(leading)}.`];
  if (another) return [`${what} has several foreign keys to ${parent}.`, `set "via" to one of: ${named(matching)}.`];
  if (only.child.hasGenerated) {
    return [
      `the foreign key "${only.name}" from ${what} to ${parent} has a generated column, whose value pgyard cannot see before it places a row.`,
      'leave the table unlisted, or give it a "key" or another parent.',
    ];
  }
  if (only.isValidated) return undefined;
  return [
    `the foreign key "${only.name}" from ${what} to ${parent} is NOT VALID, so some rows may have no parent.`,
    `run ALTER TABLE ${only.child.sql} VALIDATE CONSTRAINT "${only.name}".`,
  ];
}
