import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt, Node, RangeVar } from 'libpg-query';
import { keyReader } from '../bind/constant';
import type { PlanContext } from '../placement/plan-context';
import { Destination } from '../plan/destination';
import type { Plan, Planning } from '../plan/plan';
import type { EachShard } from '../plan/write-plan';
import { Footprint } from '../prune/footprint';
import { isOn, preparePruning, type NeededShards } from '../prune/prepare-pruning';
import { inMapOrder } from '../prune/shards-of';
import type { Relation } from '../schema/schema';
import { relationName } from '../sql/names';
import type { ParsedStatement } from '../sql/parse';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { conjuncts, contains, unwrap, unwrapAll } from '../sql/tree';
import { walk } from '../sql/walk';
import { mayConflictElsewhere } from './claim-use';
import { insertTarget } from './insert-target';
import { mayInsertElsewhere } from './merge-keys';
import { Obstacle, orObstacle } from './obstacle';
import { hasOrderedLocks, waitsInOrder } from './ordered-locks';
import { prepareByRow } from './prepare-by-row';
import { lacksIds, once, prepareInsert, prepareOwners } from './prepare-insert';
import { newKeyIn, planRowMove } from './prepare-key-change';
import { prepareStages } from './prepare-stages';
import { shardsParameter } from './row-id';
import { withReturningAtHome } from './stage-returning';

/** Plans an INSERT, UPDATE, DELETE or MERGE, or a SELECT with one in its WITH clause. */
export function prepareWrite(statement: ParsedStatement, context: PlanContext): Planning {
  const { tree } = statement;
  const { map } = context;
  const references = referencesOf(tree);
  if (references.into) throw unsupported('with sharding, SELECT INTO needs a shard.', 'give the route { shard }.');
  const targets = references.targets.map((name) => context.schema.relation(name));
  // The home shard says that there is no such table.
  if (targets.includes(undefined))
    return () => ({ kind: 'single', shard: map.home, reason: 'it names an unknown table' });

  const written = targets.flatMap((table) => (table ? tablesBehind(table, context) : []));
  const copies = written.filter(({ isReference }) => isReference).map(({ table }) => table);
  const general = once(() => prepareGeneral(statement, context, copies));
  const insert = 'InsertStmt' in tree ? tree.InsertStmt : undefined;
  const destination = insert && destinationOf(insert.relation, context);
  if (!insert || !destination || destination.table.view) return general();
  checkInsert(insert, destination);

  const target = insertTarget(insert, destination, context);
  const placed = once(() => prepareInsert(statement, target));
  if (destination.isSharded && destination.shards.some((shard) => shard !== map.home))
    return withReturningAtHome(placed(), insert, context);
  // All its new rows go to the home shard, so it runs there as it is unless it reads rows of other shards.
  const shardsFor = preparePruning(tree, context);
  const home: Plan = { kind: 'single', shard: map.home, reason: `"${destination.table.name}" is on the home shard` };
  const owners = destination.key && !destination.defaults.has(destination.key) ? prepareOwners(target) : undefined;
  return (values) => {
    owners?.(values);
    if (!isOn(map.home, shardsFor(values))) return placed()(values);
    return copies.length > 0 || references.targets.length > 1 ? general()(values) : home;
  };
}

/** The statement's own text must do, on one shard or on each of several. */
function prepareGeneral(statement: ParsedStatement, context: PlanContext, copies: readonly Relation[]): Planning {
  const { tree } = statement;
  const { map } = context;
  const shardsFor = withinNamedShards(tree, preparePruning(tree, context));
  const arrivals = arrivalsIn(tree, context);
  const update = 'UpdateStmt' in tree ? tree.UpdateStmt : undefined;
  const moved = arrivals.find(({ node }) => node === update);
  const move = once(() => (update && moved ? planRowMove(statement.text, update, moved.destination.table) : ''));
  const stages = once(() => prepareStages(tree, context));
  // Run by itself, a write inside WITH has its rows placed, and its ids drawn, like any other.
  const writesInWith = arrivals.some(({ node }) => node !== Object.values(tree)[0]) && !('MergeStmt' in tree);
  const byRow = once(() => orObstacle(() => prepareByRow(tree, context)));
  const insertsAnywhere = once(() => mayInsertElsewhere(tree, context));
  const stagesFor = (unplaced: readonly Relation[]): EachShard['otherwise'] => {
    if (unplaced.length === 0) return undefined;
    if (writesInWith) return stages();
    const write = insertsAnywhere() ? byRow() : undefined;
    return write instanceof Obstacle ? undefined : write;
  };
  const everyShard = map.shards.map(({ name }) => name);
  const footprint = once(() => new Footprint(tree, context));
  const locksInOrder = once(() => contains(tree, waitsInOrder) && hasOrderedLocks(footprint().bound, tree));
  const needsIds = 'SelectStmt' in tree && arrivals.length === 1 && arrivals.every(({ lacksIds }) => lacksIds);
  const staged = (why: string, values: readonly unknown[]): Plan => {
    const first = stages();
    if (first) {
      const reason = `${why}, so what it reads on other shards is fetched first`;
      return { kind: 'write', shards: everyShard, reason, write: first };
    }
    const write = byRow();
    if (write instanceof Obstacle) throw spread(why, write);
    const makesRows = arrivals.length + copies.length > 0;
    const shards = makesRows ? everyShard : inMapOrder(map, footprint().shards(values));
    return { kind: 'write', shards, reason: `${why}, so its rows are read, locked and then written`, write };
  };

  return (values): Plan => {
    if (writesInWith && arrivals.some(({ conflictsElsewhere }) => conflictsElsewhere) && stages())
      return staged('its ON CONFLICT may find a row on another shard', values);
    const read = shardsFor(values);
    if (read.kind === 'spread') return staged(read.why, values);
    if (read.kind === 'local' && locksInOrder() && stages())
      return staged('it locks rows of several shards in order', values);
    const shards = new Set(read.kind === 'anywhere' ? [] : read.kind === 'single' ? [read.shard] : read.shards);
    const owners = arrivals.map((arrival) => arrival.owners(values));
    if (moved && arrivals.length === 1 && !(read.kind === 'single' && owners[0]?.[0] === read.shard)) {
      const reason = 'it may give rows to another shard';
      const write = { kind: 'key-change', destination: moved.destination, move } as const;
      return { kind: 'write', shards: [...shards], reason, write };
    }
    const unplaced = arrivals.filter((_, index) => !owners[index]).map(({ destination }) => destination.table);
    if (read.kind === 'local' && copies.length === 0 && unplaced.length === arrivals.length) {
      requireGuards(unplaced);
      const write = { kind: 'each', otherwise: stagesFor(unplaced) } as const;
      return { kind: 'write', shards: read.shards, reason: 'each shard changes its own rows', write };
    }
    for (const shard of [...owners.flatMap((list) => list ?? []), ...(copies.length > 0 ? [map.home] : [])])
      shards.add(shard);
    const [shard, another] = shards;
    if (another !== undefined) return staged('its parts read and write on different shards', values);
    if (shard === undefined && unplaced[0]) {
      if (stages() ?? ('MergeStmt' in tree && !(byRow() instanceof Obstacle)))
        return staged('the keys of its new rows are not known yet', values);
      throw keyUnseen(unplaced[0]);
    }
    requireGuards(unplaced);
    if (copies.length > 0) return referencePlan(copies, context);
    const asItIs = { kind: 'single', shard: shard ?? map.home, reason: 'all its rows are there' } as const;
    const inSteps = { kind: 'write', shards: [asItIs.shard], asItIs } as const;
    const withIds = needsIds && asItIs.shard !== map.home ? stages() : undefined;
    if (withIds) return { ...inSteps, reason: 'its ids are drawn first', write: withIds };
    const otherwise = stagesFor(unplaced);
    return otherwise ? { ...inSteps, reason: asItIs.reason, write: { kind: 'each', otherwise } } : asItIs;
  };
}

type Pruning = (values: readonly unknown[]) => NeededShards;

/** The last step of a write by row says which shards its rows are on. */
function withinNamedShards(tree: Node, shardsFor: Pruning): Pruning {
  const { whereClause } = unwrap(tree, 'UpdateStmt') ?? unwrap(tree, 'DeleteStmt') ?? {};
  const number = conjuncts(whereClause ?? unwrap(tree, 'MergeStmt')?.joinCondition)
    .map(shardsParameter)
    .find(Boolean);
  if (number === undefined) return shardsFor;
  return (values) => {
    const [needed, named] = [shardsFor(values), values[number - 1]];
    if (needed.kind !== 'local' || !Array.isArray(named)) return needed;
    const shards = needed.shards.filter((shard) => named.includes(shard));
    return shards.length > 1
      ? { kind: 'local', shards }
      : { kind: 'single', shard: shards[0] ?? needed.shards[0] ?? '' };
  };
}

export function referencePlan(tables: readonly Relation[], { map }: PlanContext): Plan {
  if (map.shards.length === 1) return { kind: 'single', shard: map.home, reason: 'there is one shard' };
  const reason = 'it runs on the home shard, and what it changes in reference tables is repeated on the others';
  return { kind: 'write', shards: map.shards.map(({ name }) => name), reason, write: { kind: 'reference', tables } };
}

/** A part of a statement that puts rows, or keys, into a table. */
interface Arrival {
  readonly node: object;
  readonly destination: Destination;
  /** It is a VALUES list that leaves a column to a sequence. */
  readonly lacksIds?: boolean;
  readonly conflictsElsewhere?: boolean;
  /** Undefined if only the server will know. */
  readonly owners: (values: readonly unknown[]) => ShardName[] | undefined;
}

function arrivalsIn(tree: Node, context: PlanContext): Arrival[] {
  const arrivals: Arrival[] = [];
  const unseen = (node: { relation?: RangeVar }): void => {
    const table = node.relation && context.schema.relation(relationName(node.relation));
    for (const destination of table ? tablesBehind(table, context) : []) {
      arrivals.push({ node: {}, destination, owners: () => (destination.isSharded ? undefined : [context.map.home]) });
    }
  };
  walk(tree, {
    InsertStmt: (node) => {
      const destination = destinationOf(node.relation, context);
      if (!destination || destination.table.view) return unseen(node);
      checkInsert(node, destination);
      const target = insertTarget(node, destination, context);
      const conflictsElsewhere = mayConflictElsewhere(node, destination.table);
      arrivals.push({
        node,
        destination,
        owners: prepareOwners(target),
        lacksIds: lacksIds(target),
        conflictsElsewhere,
      });
    },
    MergeStmt: (node) => {
      const key = destinationOf(node.relation, context)?.key?.name ?? '';
      const clauses = unwrapAll(node.mergeWhenClauses, 'MergeWhenClause');
      if (clauses.some(({ commandType, targetList }) => commandType === 'CMD_INSERT' || newKeyIn(targetList, key, [])))
        unseen(node);
    },
    UpdateStmt: (node) => {
      const destination = destinationOf(node.relation, context);
      if (destination?.table.view) return unseen(node);
      const { key, space, table } = destination ?? {};
      const value = key && newKeyIn(node.targetList, key.name, [node.relation?.alias?.aliasname ?? table?.name ?? '']);
      if (!destination || !space || !value) return;
      const read = keyReader(value, space.type);
      const owners = (values: readonly unknown[]): ShardName[] | undefined => {
        const constant = read?.(values);
        return constant === undefined ? undefined : [destination.ownerOf(constant)];
      };
      arrivals.push({ node, destination, owners });
    },
  });
  return arrivals;
}

function checkInsert(insert: InsertStmt, destination: Destination): void {
  const { onConflictClause, relation } = insert;
  const { key, table } = destination;
  destination.checkNewRows(mayConflictElsewhere(insert, table));
  const sameAs = ['excluded', relation?.alias?.aliasname ?? table.name];
  if (key && newKeyIn(onConflictClause?.targetList, key.name, sameAs)) requireGuards([table]);
}

function destinationOf(relation: RangeVar | undefined, { schema, map }: PlanContext): Destination | undefined {
  const table = relation && schema.relation(relationName(relation));
  return table && new Destination(table, map, schema);
}

/** The table itself, or for a view the tables that a write through it changes. */
function tablesBehind(table: Relation, context: PlanContext): Destination[] {
  if (!table.view) return [new Destination(table, context.map, context.schema)];
  const { tree } = table.view;
  const from = 'SelectStmt' in tree ? tree.SelectStmt.fromClause : undefined;
  const bases = referencesOf(from ?? []).relations.flatMap((name) => context.schema.relation(name) ?? []);
  return bases.filter((base) => base !== table).flatMap((base) => tablesBehind(base, context));
}

/** A key that the router cannot see is safe only where the shard rejects a row that it does not own. */
function requireGuards(tables: readonly Relation[]): void {
  const bare = tables.find(({ hasPlacementTrigger }) => !hasPlacementTrigger);
  if (!bare) return;
  throw unsupported(
    `pgyard cannot see the shard key that this statement gives rows of "${bare.name}", and the table has no guard.`,
    'run "pgyard init" again to give it one, or write the key as a literal or a parameter in a plain INSERT.',
  );
}

function keyUnseen({ name }: Relation): YardError {
  return new YardError(
    'PGYARD_KEY_MISSING',
    `pgyard cannot see the shard key that this statement gives rows of "${name}".`,
    'use a plain INSERT into the table, or name the shard with the route { shard }.',
  );
}

function spread(why: string, { message, wayOut }: Obstacle): YardError {
  return new YardError(
    'PGYARD_WRITE_SPREAD',
    `this write needs several shards, and ${why}. It cannot run in steps, since ${message}.`,
    `${wayOut} (docs/sharding.md#what-is-refused).`,
  );
}
