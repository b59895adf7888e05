import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt, Node } from 'libpg-query';
import { keyReader } from '../bind/constant';
import type { Destination } from '../plan/destination';
import { cutInsert, cutRows, type InsertText } from '../plan/insert-text';
import type { Plan, Planning } from '../plan/plan';
import type { Cell, Insert } from '../plan/write-plan';
import { isOn, preparePruning } from '../prune/prepare-pruning';
import type { Column } from '../schema/schema';
import type { ParsedStatement } from '../sql/parse';
import type { Pieces } from '../sql/pieces';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { contains, isStar, listItems, resTargets, unwrap } from '../sql/tree';
import { mayConflictElsewhere } from './claim-use';
import { writesInWith, type InsertTarget } from './insert-target';
import { prepareLocalInsert } from './prepare-local-insert';
import { isPlainKeyType, keyTypeOfColumn } from '@pgyard/shard-map/internal';

const DEFAULT: Cell = { kind: 'default' };
const REMOTE: Cell = { kind: 'remote' };
const WRITTEN: Cell = { kind: 'written' };
const OVERRIDES = {
  OVERRIDING_SYSTEM_VALUE: 'system',
  OVERRIDING_USER_VALUE: 'user',
  OVERRIDING_NOT_SET: undefined,
} as const;

/** Plans an INSERT whose rows the router places: into a sharded table, or from one. */
export function prepareInsert(statement: ParsedStatement, target: InsertTarget): Planning {
  const { insert, destination, columns, context } = target;
  const tail = referencesOf([
    { InsertStmt: { onConflictClause: insert.onConflictClause, returningClause: insert.returningClause } },
  ]);
  const tailUsesPrefix = tail.relations.length > 0 && insert.withClause !== undefined;
  if (tailUsesPrefix && writesInWith(insert)) throw tailElsewhere();
  const needsNoShard =
    tail.relations.length === 0 && tail.functions.every((name) => context.functionHome(name) === 'anywhere');
  const withClause = tailUsesPrefix ? insert.withClause : undefined;
  const tailPruning = needsNoShard
    ? undefined
    : preparePruning({ InsertStmt: { ...insert, selectStmt: undefined, withClause } }, context);
  const text = once(() => cutInsert(statement.text, insert, statement.offset));
  const conflictsElsewhere = mayConflictElsewhere(insert, destination.table);
  const insertFor = (values: readonly unknown[]): Insert => {
    const needed = tailPruning?.(values);
    if (needed && needed.kind !== 'anywhere' && needed.kind !== 'single') throw tailElsewhere();
    return {
      ...{ destination, text, columns, tailUsesPrefix, conflictsElsewhere },
      override: OVERRIDES[insert.override ?? 'OVERRIDING_NOT_SET'],
      returning: insert.returningClause !== undefined,
      upserts: insert.onConflictClause !== undefined,
      updates: insert.onConflictClause?.action === 'ONCONFLICT_UPDATE',
      tailShard: needed?.kind === 'single' ? needed.shard : undefined,
    };
  };

  const lists = plainValues(insert);
  if (!lists) {
    const selectText = once(() => sourceOf(target, text(), statement.offset));
    const reason = 'its SELECT runs first, and each row goes to its owner';
    const shards = destination.isReference ? context.map.shards.map(({ name }) => name) : destination.shards;
    const local = prepareLocalInsert(target);
    return (values) => {
      const own = conflictsElsewhere ? undefined : local(values);
      if (own?.[0] !== undefined && own.length === 1)
        return { kind: 'single', shard: own[0], reason: 'all its rows are there' };
      if (own) return { kind: 'write', shards: own, reason: 'each shard copies its own rows', write: { kind: 'each' } };
      return { kind: 'write', shards, reason, write: { kind: 'select', ...insertFor(values), select: selectText } };
    };
  }

  const rows = lists.map((row) => row.map((node, index) => cellOf(node, columns[index], target)));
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
    const read = pruning?.(values);
    const readsThere = shard !== undefined && (!read || isOn(shard, read));
    if (readsThere && owners?.length === 1 && !fills && !conflictsElsewhere && !destination.isReference) {
      return { kind: 'single', shard, reason: 'it owns the key of every new row' };
    }
    const placing = `each row goes to ${destination.ancestry ? "its parent's shard" : 'its owner'}${conflictsElsewhere ? ', or to the shard of the row that it conflicts with' : ''}`;
    const reason = fills ? `its ids are drawn first, and ${placing}` : placing;
    return {
      kind: 'write',
      shards: owners ?? destination.shards,
      reason,
      write: { kind: 'values', ...insertFor(values), rows, cells },
    };
  };
}

/** The shards of an INSERT's new rows, if its text and parameters say. */
export function prepareOwners({
  insert,
  destination,
  columns,
}: InsertTarget): (values: readonly unknown[]) => ShardName[] | undefined {
  const { key, space, map } = destination;
  if (!key || !space) return () => (destination.shards.length > 1 ? undefined : [map.home]);
  const index = columns.indexOf(key);
  const source = unwrap(insert.selectStmt, 'SelectStmt');
  const targets = resTargets(source?.targetList).map(({ val }) => val);
  const hasStar = targets.some((node) => node && isStar(node));
  const nodes = source?.valuesLists?.map((row) => listItems(row)[index]) ?? [hasStar ? undefined : targets[index]];
  const rows = nodes.map((node): Cell[] => [{ kind: 'written', key: keyReader(node, space.type) }]);
  return (values) => constantOwners(rows, 0, destination, values);
}

/** Whether it is a VALUES list in which some row leaves out a value that the router would draw. */
export function lacksIds({ insert, destination, columns }: InsertTarget): boolean {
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
  if (!destination.key) return destination.shards.length > 1 ? undefined : [destination.map.home];
  const owners: ShardName[] = [];
  for (const row of rows) {
    const cell = row[keyIndex] ?? DEFAULT;
    const isLeftOut = cell.kind === 'default' && !destination.defaults.has(destination.key);
    if (isLeftOut && !destination.takesNulls) throw destination.keyMissing('gives no value');
    const key = cell.kind === 'written' ? cell.key?.(values) : isLeftOut ? null : undefined;
    if (key === undefined) return undefined;
    const owner = destination.ownerOf(key);
    if (!owners.includes(owner)) owners.push(owner);
  }
  return owners;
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
  return writesInWith(insert) ? undefined : rows;
}

function cellOf(node: Node, column: Column | undefined, { destination, insert, context }: InsertTarget): Cell {
  if ('SetToDefault' in node || (column?.identity && insert.override === 'OVERRIDING_USER_VALUE')) return DEFAULT;
  const type = column && destination.placing.includes(column) ? keyTypeOfColumn(column) : undefined;
  // A parent is looked up by its value's text, and these types alone read the same under any settings.
  const key = type && (destination.key ?? isPlainKeyType(type)) ? keyReader(node, type) : undefined;
  if (key) return { kind: 'written', key };
  if ('ParamRef' in node || 'A_Const' in node) return WRITTEN;
  const needsHome = referencesOf(node).functions.some((name) => context.functionHome(name) === 'home');
  return needsHome || contains(node, 'SubLink') ? REMOTE : WRITTEN;
}

/** An INSERT gives an untyped literal or parameter its column's type, where a SELECT on its own would make it text. */
function sourceOf({ insert, columns }: InsertTarget, { tokens, source, prefix }: InsertText, offset: number): Pieces {
  const query = unwrap(insert.selectStmt, 'SelectStmt') ?? {};
  const casts = new Map<number, string>();
  const outputs = resTargets(query.targetList).flatMap(({ val }) => val ?? []);
  for (const row of query.valuesLists?.map(listItems) ?? [outputs]) {
    row.forEach((node, index) => {
      const fromEnd = row.slice(index).some(isStar) ? undefined : columns.at(index - row.length);
      const column = row.slice(0, index).some(isStar) ? fromEnd : columns[index];
      const constant = unwrap(node, 'A_Const');
      const untyped = (constant?.sval ?? constant?.isnull) ? constant : unwrap(node, 'ParamRef');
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

export function once<T>(make: () => T): () => T {
  let made: { value: T } | undefined;
  return () => (made ??= { value: make() }).value;
}

export function tailElsewhere(): Error {
  return unsupported(
    'the ON CONFLICT or RETURNING of this INSERT cannot run on the shard of each new row: it reads rows of another shard, or calls a function that needs the home shard.',
    'return plain columns, and do the rest in a statement of its own. Pass ON CONFLICT such values as parameters.',
  );
}
