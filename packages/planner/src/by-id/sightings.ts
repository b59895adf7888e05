import type { ShardKey } from '@pgyard/shard-map';
import type { InsertStmt, Node, ReturningClause, UpdateStmt } from 'libpg-query';
import { keyReader, type KeyValue } from '../bind/constant';
import type { PlanContext } from '../placement/plan-context';
import { keySpaceOf } from '../placement/usage';
import type { SightedConstant, Sightings } from '../plan/by-id-plan';
import type { Footprint } from '../prune/footprint';
import type { Relation } from '../schema/schema';
import { relationName, strings } from '../sql/names';
import { isStar, listItems, resTargets, unwrap } from '../sql/tree';
import { needsRowOf } from './answer-shape';
import { idColumnsOf, type TableId } from './id-columns';
import { pinsOf } from './pins';

/** A bulk load would only push out the rows that are in use. */
const MAX_INSERTED_ROWS = 1000;

/** Undefined if the statement shows nothing. An INSERT, which may be long, is read without its footprint. */
export function sightingsOf(tree: Node, context: PlanContext, footprint: () => Footprint): Sightings | undefined {
  const write = unwrap(tree, 'InsertStmt') ?? unwrap(tree, 'UpdateStmt') ?? unwrap(tree, 'DeleteStmt');
  if (!write && !('SelectStmt' in tree)) return undefined;
  const table = write?.relation && context.schema.relation(relationName(write.relation));
  const ids = table ? idColumnsOf(table, context.map) : [];
  if (write && ids.length === 0) return undefined;
  const outputs = table ? returned(write.returningClause, table, ids) : selected(footprint());
  const constants =
    table && 'InsertStmt' in tree
      ? inserted(tree.InsertStmt, table, ids, context)
      : [...pinned(footprint(), outputs), ...assigned(unwrap(tree, 'UpdateStmt'), ids)];
  return outputs.length + constants.length > 0 ? { outputs, constants, deletes: 'DeleteStmt' in tree } : undefined;
}

function selected({ bound: { root, scans, context } }: Footprint): Sightings['outputs'] {
  const ids = scans.flatMap(({ relation }) => idColumnsOf(relation, context.map));
  return root.outputs.flatMap(({ name, term }, index) => {
    const found = ids.find(({ column }) => column === term?.column);
    // In a row object, the last column of a name hides the others.
    return found && root.outputs.findLastIndex((other) => other.name === name) === index
      ? [{ index, name, column: found.id }]
      : [];
  });
}

function returned(clause: ReturningClause | undefined, table: Relation, ids: readonly TableId[]): Sightings['outputs'] {
  const columns = resTargets(clause?.exprs).flatMap(({ name, val }) => {
    if (val && isStar(val)) return table.columns.map((column) => ({ name: column.name, source: column.name }));
    const source = strings(unwrap(val, 'ColumnRef')?.fields).at(-1) ?? '';
    return [{ name: name ?? source, source }];
  });
  return columns.flatMap(({ name, source }, index) => {
    const found = ids.find(({ column }) => column.name === source);
    return found ? [{ index, name, column: found.id }] : [];
  });
}

function pinned(footprint: Footprint, outputs: Sightings['outputs']): SightedConstant[] {
  const { root } = footprint.bound;
  return pinsOf(footprint)
    .filter(({ source }) => (root.target ? root.target === source : needsRowOf(root, source)))
    .filter(({ id }) => !outputs.some(({ column }) => column.name === id.name))
    .map(({ id, read }) => ({
      column: id,
      read(values) {
        const keys = read(values);
        return keys?.length === 1 ? keys : undefined;
      },
    }));
}

function assigned(update: UpdateStmt | undefined, ids: readonly TableId[]): SightedConstant[] {
  return resTargets(update?.targetList).flatMap(({ name, val }): SightedConstant[] => {
    const column = ids.find((one) => one.column.name === name)?.id;
    const read = column && keyReader(val, column.type);
    return read ? [{ column, read: (values) => [read(values)].filter(isKey) }] : [];
  });
}

function inserted(
  insert: InsertStmt,
  table: Relation,
  ids: readonly TableId[],
  { map }: PlanContext,
): SightedConstant[] {
  const lists = unwrap(insert.selectStmt, 'SelectStmt')?.valuesLists ?? [];
  const space = keySpaceOf(table, map);
  if (lists.length > (space ? MAX_INSERTED_ROWS : 1)) return [];
  const names = (insert.cols ? resTargets(insert.cols) : table.columns).map(({ name }) => name);
  const rows = lists.map(listItems);
  const keys = rows.map((row) => space && keyReader(row[names.indexOf(space.placement.key)], space.type));
  return ids.flatMap(({ column, id }): SightedConstant[] => {
    const readers = rows.map((row) => keyReader(row[names.indexOf(column.name)], id.type));
    if (!readers.some(Boolean)) return [];
    const isOn = (shard: string, key: KeyValue): boolean =>
      !!space && isKey(key) && map.ownerOf(space.placement, space.type, key) === shard;
    const read: SightedConstant['read'] = (values, shard) =>
      readers
        .map((reader, row) => (rows.length === 1 || isOn(shard, keys[row]?.(values)) ? reader?.(values) : undefined))
        .filter(isKey);
    return [{ column: id, read }];
  });
}

function isKey(key: KeyValue): key is ShardKey {
  return key !== null && key !== undefined;
}
