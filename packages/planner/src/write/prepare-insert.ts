import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt, Node, SelectStmt } from 'libpg-query';
import { keyReader } from '../bind/constant';
import type { PlanContext } from '../placement/plan-context';
import type { Destination } from '../plan/destination';
import { cutInsert, cutRows, type InsertText } from '../plan/insert-text';
import type { Plan, Planning } from '../plan/plan';
import type { Cell, Insert } from '../plan/write-plan';
import { preparePruning } from '../prune/prepare-pruning';
import type { Column } from '../schema/schema';
import type { ParsedStatement } from '../sql/parse';
import type { Pieces } from '../sql/pieces';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { listItems, resTargets, select, visit } from '../sql/tree';
import { prepareLocalInsert } from './prepare-local-insert';

const DEFAULT: Cell = { kind: 'default' };
const REMOTE: Cell = { kind: 'remote' };
const WRITTEN: Cell = { kind: 'written' };

/** Plans an INSERT whose rows the router places: into a sharded table, or from one. */
export function prepareInsert(
  statement: ParsedStatement,
  insert: InsertStmt,
  destination: Destination,
  context: PlanContext,
): Planning {
  const columns = columnsOf(insert, destination);
  const tail = referencesOf([
    { InsertStmt: { onConflictClause: insert.onConflictClause, returningClause: insert.returningClause } },
  ]);
  const tailUsesPrefix = tail.relations.length > 0 && insert.withClause !== undefined;
  if (tailUsesPrefix && referencesOf([{ SelectStmt: { withClause: insert.withClause } }]).targets.length > 0)
    throw tailElsewhere();
  const needsNoShard =
    tail.relations.length === 0 && tail.functions.every((name) => context.functionHome(name) === 'anywhere');
  const withClause = tailUsesPrefix ? insert.withClause : undefined;
  const tailPruning = needsNoShard
    ? undefined
    : preparePruning({ InsertStmt: { ...insert, selectStmt: undefined, withClause } }, context);
  const text = once(() => cutInsert(statement.text, insert, statement.offset));
  const insertFor = (values: readonly unknown[]): Insert => {
    const needed = tailPruning?.shardsFor(values);
    if (needed && needed.kind !== 'anywhere' && needed.kind !== 'single') throw tailElsewhere();
    return {
      ...{ destination, text, columns, tailUsesPrefix },
      override:
        insert.override === 'OVERRIDING_SYSTEM_VALUE'
          ? 'system'
          : insert.override === 'OVERRIDING_USER_VALUE'
            ? 'user'
            : undefined,
      returning: insert.returningClause !== undefined,
      upserts: insert.onConflictClause !== undefined,
      tailShard: needed?.kind === 'single' ? needed.shard : undefined,
    };
  };

  const lists = plainValues(insert);
  if (!lists) {
    const selectText = once(() => sourceOf(insert, text(), columns, statement.offset));
    const reason = 'its SELECT runs first, and each row goes to its owner';
    const shards = destination.isReference ? context.map.shards.map(({ name }) => name) : destination.shards;
    const local = prepareLocalInsert(insert, columns, destination, context);
    return (values) => {
      const own = local(values);
      if (own?.[0] !== undefined && own.length === 1)
        return { kind: 'single', shard: own[0], reason: 'all its rows are there' };
      if (own) return { kind: 'write', shards: own, reason: 'each shard copies its own rows', write: { kind: 'each' } };
      return { kind: 'write', shards, reason, write: { kind: 'select', ...insertFor(values), select: selectText } };
    };
  }

  const rows = lists.map((row) => row.map((node, index) => cellOf(node, columns[index], destination, insert, context)));
  const keyIndex = destination.key ? columns.indexOf(destination.key) : -1;
  const fills = [...destination.defaults.keys()].some((column) => {
    const index = columns.indexOf(column);
    return rows.some((row) => (row[index] ?? DEFAULT).kind === 'default');
  });
  const hasRemote = rows.some((row) => row.includes(REMOTE)) || insert.withClause !== undefined;
  const pruning = hasRemote || tailPruning ? preparePruning({ InsertStmt: insert }, context) : undefined;
  const cells = once(() => cutRows(text()));
  return (values): Plan => {
    const owners = constantOwners(rows, keyIndex, destination, values);
    const [shard] = owners ?? [];
    const read = pruning?.shardsFor(values);
    const readsThere = !read || read.kind === 'anywhere' || (read.kind === 'single' && read.shard === shard);
    if (shard !== undefined && owners?.length === 1 && !fills && readsThere && !destination.isReference) {
      return { kind: 'single', shard, reason: 'it owns the key of every new row' };
    }
    const reason = fills ? 'its ids are drawn first, and each row goes to its owner' : 'each row goes to its owner';
    return {
      kind: 'write',
      shards: owners ?? destination.shards,
      reason,
      write: { kind: 'values', ...insertFor(values), rows, cells },
    };
  };
}

/** The shards of an INSERT's new rows, if its text and parameters say. */
export function prepareOwners(
  insert: InsertStmt,
  destination: Destination,
): (values: readonly unknown[]) => ShardName[] | undefined {
  const { key, space, map } = destination;
  if (!key || !space) return () => [map.home];
  const index = columnsOf(insert, destination).indexOf(key);
  const source = insert.selectStmt && 'SelectStmt' in insert.selectStmt ? insert.selectStmt.SelectStmt : undefined;
  const targets = resTargets(source?.targetList).map(({ val }) => val);
  const hasStar = targets.some((node) => node && isStar(node));
  const nodes = source?.valuesLists?.map((row) => listItems(row)[index]) ?? [hasStar ? undefined : targets[index]];
  const rows = nodes.map((node): Cell[] => [{ kind: 'written', key: keyReader(node, space.type) }]);
  return (values) => constantOwners(rows, 0, destination, values);
}

/** Whether it is a VALUES list in which some row leaves out a value that the router would draw. */
export function lacksIds(insert: InsertStmt, destination: Destination): boolean {
  const columns = columnsOf(insert, destination);
  const lacks = (row: readonly Node[], column: Column): boolean =>
    'SetToDefault' in (row[columns.indexOf(column)] ?? { SetToDefault: {} });
  return (plainValues(insert) ?? []).some((row) =>
    [...destination.defaults.keys()].some((column) => lacks(row, column)),
  );
}

function constantOwners(
  rows: readonly (readonly Cell[])[],
  keyIndex: number,
  destination: Destination,
  values: readonly unknown[],
): ShardName[] | undefined {
  if (!destination.key) return [destination.map.home];
  const owners: ShardName[] = [];
  for (const row of rows) {
    const cell = row[keyIndex] ?? DEFAULT;
    if (cell.kind === 'default' && !destination.defaults.has(destination.key))
      throw destination.keyMissing('gives no value');
    const key = cell.kind === 'written' ? cell.key?.(values) : undefined;
    if (key === undefined) return undefined;
    const owner = destination.ownerOf(key);
    if (!owners.includes(owner)) owners.push(owner);
  }
  return owners;
}

function columnsOf(insert: InsertStmt, { table }: Destination): (Column | undefined)[] {
  if (!insert.selectStmt) return [];
  if (!insert.cols) return [...table.columns];
  return resTargets(insert.cols).map(({ name, indirection }) =>
    indirection ? undefined : table.columns.find((column) => column.name === name),
  );
}

/** The rows, unless they come from anything but a bare VALUES list. */
function plainValues(insert: InsertStmt): Node[][] | undefined {
  if (!insert.selectStmt) return [[]];
  const source = 'SelectStmt' in insert.selectStmt ? insert.selectStmt.SelectStmt : {};
  if (!source.valuesLists || source.sortClause || source.limitCount || source.limitOffset || source.withClause)
    return undefined;
  const rows = source.valuesLists.map(listItems);
  // `(x).*` stands for several values, and a writing CTE must run once however many shards get rows.
  if (rows.some((row) => row.some(isStar))) return undefined;
  if (insert.withClause && referencesOf([{ SelectStmt: { withClause: insert.withClause } }]).targets.length > 0)
    return undefined;
  return rows;
}

function cellOf(
  node: Node,
  column: Column | undefined,
  destination: Destination,
  insert: InsertStmt,
  context: PlanContext,
): Cell {
  if ('SetToDefault' in node || (column?.identity && insert.override === 'OVERRIDING_USER_VALUE')) return DEFAULT;
  const key = column === destination.key && destination.space ? keyReader(node, destination.space.type) : undefined;
  if (key) return { kind: 'written', key };
  if ('ParamRef' in node || 'A_Const' in node) return WRITTEN;
  let hasSubquery = false;
  visit(node, (part) => void (hasSubquery ||= 'SubLink' in part));
  return hasSubquery || referencesOf(node).functions.some((name) => context.functionHome(name) === 'home')
    ? REMOTE
    : WRITTEN;
}

/** An INSERT gives an untyped literal or parameter its column's type, where a SELECT on its own would make it text. */
function sourceOf(
  insert: InsertStmt,
  { tokens, source, prefix }: InsertText,
  columns: readonly (Column | undefined)[],
  offset: number,
): Pieces {
  const query: SelectStmt =
    insert.selectStmt && 'SelectStmt' in insert.selectStmt ? insert.selectStmt.SelectStmt : select({});
  const casts = new Map<number, string>();
  for (const row of query.valuesLists?.map(listItems) ?? [
    resTargets(query.targetList).flatMap(({ val }) => val ?? []),
  ]) {
    row.forEach((node, index) => {
      const afterStar = row.slice(0, index).some(isStar);
      const column = afterStar
        ? row.slice(index).some(isStar)
          ? undefined
          : columns.at(index - row.length)
        : columns[index];
      const untyped =
        'ParamRef' in node
          ? node.ParamRef
          : 'A_Const' in node && (node.A_Const.sval ?? node.A_Const.isnull)
            ? node.A_Const
            : undefined;
      if (untyped && column) casts.set((untyped.location ?? 0) - offset, column.baseTypeSql);
    });
  }
  const body = tokens.pieces(...source, ({ start }) =>
    casts.has(start) ? ['CAST(', ` AS ${casts.get(start)})`] : undefined,
  );
  return insert.withClause && query.withClause
    ? [...prefix, ' SELECT * FROM (', ...body, ') source']
    : [...prefix, ' ', ...body];
}

function isStar(node: Node): boolean {
  const steps =
    'ColumnRef' in node ? node.ColumnRef.fields : 'A_Indirection' in node ? node.A_Indirection.indirection : undefined;
  return steps?.some((step) => 'A_Star' in step) === true;
}

export function once<T>(make: () => T): () => T {
  let made: { value: T } | undefined;
  return () => (made ??= { value: make() }).value;
}

export function tailElsewhere(): Error {
  return unsupported(
    'the ON CONFLICT or RETURNING of this INSERT uses rows or sequences that are not on the shard of each new row.',
    'read those in a statement of their own.',
  );
}
