import { YardError } from '@pgyard/errors';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import type { Statement } from '../analyse/analysis';
import { withNamesRecorded } from '../analyse/computed-settings';
import { COMPUTED_NAME, effectsOf, recordsSettings, type Effects } from '../analyse/effects';
import { HiddenCode } from '../analyse/hidden-code';
import type { Route } from '../analyse/route';
import { bind } from '../bind/bind';
import { withinStack } from '../bind/too-complex';
import { idColumnsOf, pointerColumnsOf } from '../by-id/id-columns';
import { NO_IDS, rowsById, type RowsById } from '../by-id/rows-by-id';
import { ClockUse } from '../clock/clock-use';
import { changesSchema, keepsOffShards, planRowsBlock } from '../ddl/prepare-block';
import { callReachOf } from '../functions/call-reach';
import { prepareLocalCalls } from '../functions/local-calls';
import { FOR_BLOCKS, keyRequired, placeCalls } from '../functions/place-calls';
import { relayOf } from '../functions/relay';
import { TriggerReach } from '../functions/trigger-reach';
import { MapBasis } from '../move/map-basis';
import { checkCalls } from '../placement/check-triggers';
import { isSharded, placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import { ownerOfRouteKey } from '../placement/route-key';
import { Usage, type Declarations, type KeySpace } from '../placement/usage';
import type { Sightings } from '../plan/by-id-plan';
import type { Plan, Planning } from '../plan/plan';
import type { WritePlan } from '../plan/write-plan';
import { Footprint } from '../prune/footprint';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { relationName, type QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { queriesIn } from '../sql/tree';
import { claimUseOf, type ClaimUse } from '../write/claim-use';
import { once } from '../write/prepare-insert';
import { referencePlan } from '../write/prepare-write';
import { prepareSettings } from './place-settings';
import { prepareAction } from './prepare-action';
import { checkSystemColumns } from './system-columns';
import { withoutTemporaryViews } from './temporary-views';

/** A statement as understood under one schema and one map. Planning it for given values is pure and quick. */
export interface Prepared {
  readonly effects: Effects;
  /** It names no sharded table, so a route's key can only be read against all the tables in the map. */
  readonly needsKeySpaces: boolean;
  /** Missing without sharding. */
  readonly basis?: MapBasis;
  readonly clock?: ClockUse | undefined;
  readonly claims?: ClaimUse | undefined;
  /** Known once it has been planned. */
  sightings?(): Sightings | undefined;
  /** With `withoutGuess`, as if no column were unique. */
  plan(values: readonly unknown[], route: Route, withoutGuess?: boolean): Plan;
}

export interface ShardingOptions {
  readonly functions: Declarations;
  readonly scatter: boolean;
  /** Those of all the sharded tables, once they have been loaded. */
  readonly keySpaces: () => readonly KeySpace[];
}

/** One server with replicas is the case of one shard that holds everything. */
export function prepareUnsharded(effects: Effects, shard: ShardName): Prepared {
  const plan: Plan = { kind: 'single', shard, reason: 'there is one shard' };
  return { effects, needsKeySpaces: false, plan: () => plan };
}

export function prepareSharded(
  statement: Statement,
  schema: SchemaSnapshot,
  map: ShardMap,
  options: ShardingOptions,
): Prepared {
  const hidden = new HiddenCode(statement, schema);
  const usageOf = (): Usage => new Usage(schema, map, options.functions);
  const usage = usageOf().references(statement.references);
  const block = statement.action.kind === 'do' && !changesSchema(statement, schema) && statement.action.body;
  if (block) usage.body(block, 'the DO block');
  const context: PlanContext = {
    schema,
    map,
    functionHome: (name) => (usageOf().call(name).home ? 'home' : 'anywhere'),
  };
  const clock = ClockUse.of(statement, context, hidden);
  const targets = statement.references.targets.flatMap((name) => schema.relation(name) ?? []);
  const tree = statement.parsed?.tree;
  const usesTemporaryView = statement.references.relations.some((name) => {
    const relation = schema.relation(name);
    return relation?.view && relation.persistence === 'temporary';
  });
  const { kind } = statement.action;
  const isCall = (kind === 'query' && !statement.references.into) || kind === 'call';
  const calls =
    tree && isCall && usage.hidden ? withinStack(() => callReachOf(tree, schema, context, usageOf)) : undefined;
  const triggers =
    tree && kind !== 'utility' && kind !== 'prepare'
      ? withinStack(() => new TriggerReach(tree, schema, context, usageOf))
      : undefined;
  const endsTransaction =
    (kind === 'call' || kind === 'do') && (hidden.words.has('commit') || hidden.words.has('rollback'));
  // The check that follows such a call needs a transaction, and cannot tell the statement's own tables from the call's.
  const canBeWatched = (): boolean =>
    !endsTransaction &&
    // A cursor may read its rows after the check.
    !hidden.words.has('open') &&
    usageOf().references({ ...statement.references, functions: [] }).shardedTables.length === 0 &&
    targets.every((table) => placementOf(table, map).kind === 'home');
  const unreadCall = calls?.kind === 'unread' ? calls.why : undefined;
  const unread = block && hidden.isDynamic && keepsOffShards(statement, usageOf()) ? usage.hidden : unreadCall;
  const effects: Effects = {
    ...effectsOf(statement, schema, hidden),
    unread: unread && canBeWatched() ? unread : undefined,
    relay: relayOf(statement, triggers?.relayed ?? [], schema, context, usage),
  };
  const reworded = once(() => (tree && usesTemporaryView ? withoutTemporaryViews(tree, context) : undefined));
  const recording = once(() => (tree && kind === 'query' ? withNamesRecorded(tree) : undefined));
  const footprints = once(() => queriesIn(tree).map((query) => withinStack(() => new Footprint(query, context))));
  const haveEffects = hidden.written.size > 0 || !!effects.relay || effects.settings.length > 0;
  const placeLocalCalls = once(() =>
    tree && isCall && usage.trustsLocal
      ? withinStack(() => prepareLocalCalls(tree, schema, context, options.functions, haveEffects))
      : undefined,
  );
  const planIn = (other: PlanContext): Planning => prepareAction(statement, other, usage, clock);
  const placeSettings =
    tree && kind === 'query' && usage.changesSettings
      ? prepareSettings({ tree, context, effects, hidden, usageOf, planIn })
      : undefined;
  const needsItsShard = (name: QualifiedName): boolean => schema.routines(name).some(({ body }) => body);
  const checkedAs = new Set<boolean>();
  let planning: Planning | undefined;
  let planningCalls: Planning | undefined;
  let byId: RowsById | undefined;

  const plan = (values: readonly unknown[], route: Route, withoutGuess = false): Plan => {
    if (effects.settings.some(({ name }) => name === COMPUTED_NAME)) {
      const text = recording();
      if (text === undefined) throw computedSetting();
      return { kind: 'reworded', text, reason: 'the names of its settings are written down' };
    }
    if (route.shard !== undefined) return { kind: 'single', shard: route.shard, reason: 'the route names it' };
    const text = usesTemporaryView ? reworded() : undefined;
    if (text !== undefined) return { kind: 'reworded', text, reason: 'its temporary views are written out' };
    if (triggers?.refusal) throw triggers.refusal;
    if (effects.unread && route.key === undefined)
      return { kind: 'single', shard: map.home, reason: `${effects.unread}, which is checked as it runs there` };
    if (usage.writesReference) {
      const isAtHome =
        !usage.hidden && usage.keySpaces.length === 0 && ['query', 'call', 'do'].includes(statement.action.kind);
      if (!isAtHome) throw hiddenReferenceWrite(usage.writesReference);
      return referencePlan(
        [...usage.changedCopies, ...targets.filter((table) => placementOf(table, map).kind === 'reference')],
        context,
      );
    }
    if (!planning) {
      const altered =
        tree && 'AlterTableStmt' in tree && schema.relation(relationName(tree.AlterTableStmt.relation ?? {}));
      if (altered) checkCalls(altered.name, isSharded(altered, map), referencesOf(tree).functions, usageOf);
    }
    if (usage.hidden && route.key === undefined) {
      if (block) return planBlockWhileEmpty(usage.hidden);
      if (calls?.kind !== 'keyed') throw keyRequired(calls?.why ?? usage.hidden);
      planningCalls ??= planIn(calls.context);
      const about = { hidden: usage.hidden, haveEffects, needsItsShard };
      return checked(placeCalls(planningCalls(values), values, calls.shards(values), about), route);
    }
    planning ??= planIn(context);
    byId ??= usesIds() ? rowsById(statement, effects, context, () => footprints()[0] as Footprint, planning) : NO_IDS;
    // Whether a route is obeyed or a read refused must not depend on what a pool remembers.
    const mayScatter = effects.writes || (route.scatter ?? options.scatter);
    const guessed = !withoutGuess && route.key === undefined && !route.partial && mayScatter && byId.plan?.(values);
    if (guessed) {
      checkAcrossShards('otherwise' in guessed.way && guessed.way.otherwise.tier > 1);
      return guessed;
    }
    const own = planning(values);
    const narrowed = route.key === undefined ? own : narrow(own, route.key, values);
    const whole = placeSettings?.(narrowed, values) ?? narrowed;
    return checked((route.key === undefined && placeLocalCalls()?.(whole, values)) || whole, route);
  };

  const planBlockWhileEmpty = (why: string): Plan => {
    const refusal = (): YardError => keyRequired(why, FOR_BLOCKS);
    const whileEmpty = planRowsBlock(statement, { schema, map }, { usage, hidden }, refusal);
    if (!whileEmpty) throw refusal();
    return whileEmpty;
  };

  const checked = (narrowed: Plan, route: Route): Plan => {
    if (recordsSettings(effects) && narrowed.kind !== 'single' && narrowed.kind !== 'anywhere')
      throw computedOnShards();
    if (endsTransaction && effects.relay && narrowed.kind === 'single' && narrowed.shard !== map.home)
      throw relayAcrossCommit();
    if (narrowed.kind === 'declare' && haveEffects) throw cursorWithEffects();
    if (narrowed.kind === 'scatter' && !(route.scatter ?? options.scatter)) throw scatterForbidden(narrowed.reason);
    if (narrowed.kind === 'scatter' || (narrowed.kind === 'write' && isOnEachShard(narrowed))) {
      checkAcrossShards(narrowed.kind === 'scatter' && narrowed.tier > 1);
    }
    return narrowed;
  };

  const usesIds = (): boolean =>
    usage.shardedTables.some((name) =>
      schema
        .relations({ name })
        .some((table) => idColumnsOf(table, map).length + pointerColumnsOf(table, map).length > 0),
    );

  const checkAcrossShards = (finished: boolean): void => {
    if (checkedAs.has(finished)) return;
    for (const query of queriesIn(tree)) checkSystemColumns(bind(query, context), finished);
    checkedAs.add(finished);
  };

  const narrow = (own: Plan, key: NonNullable<Route['key']>, values: readonly unknown[]): Plan => {
    if (own.kind === 'explain') {
      const inner = narrow(own.inner, key, values);
      return inner === own.inner ? own : inner;
    }
    // What the statement itself says about its rows is certain; the key only fills in where it says nothing.
    const isWide = own.kind === 'scatter' || (own.kind === 'write' && own.write.kind === 'each');
    const isOpen = own.kind === 'anywhere' || (isWide && usage.home === undefined);
    if (!isOpen && !usage.hidden) return own;
    const keySpaces = usage.keySpaces.length > 0 ? usage.keySpaces : options.keySpaces();
    if (keySpaces.length === 0 && !usage.hidden) return own;
    const shard = ownerOfRouteKey(key, keySpaces, map);
    const namesOthers = isWide && footprints().some((one) => one.namedShards(values).some((named) => named !== shard));
    const fits =
      own.kind === 'anywhere' ||
      ('shards' in own
        ? !namesOthers && own.shards.includes(shard) && (isWide || own.shards.length === 1)
        : own.kind === 'single' && own.shard === shard);
    if (usage.hidden && (!fits || (usage.homeForRows !== undefined && shard !== map.home))) {
      throw unsupported(
        `${usage.hidden}, and the statement also needs rows that are not on the shard of the route's key${usage.home ? `: ${usage.home}` : ''}.`,
        "split the statement, or declare the function with the pool option functions: { name: 'local' }.",
      );
    }
    return fits && (isWide || own.kind === 'anywhere')
      ? { kind: 'single', shard, reason: "it owns the route's key" }
      : own;
  };

  const staysHome =
    statement.action.kind === 'query' &&
    usage.homeTables.length > 0 &&
    usage.shardedTables.length === 0 &&
    !usage.hidden &&
    !usage.writesReference &&
    targets.every((table) => !table.view && placementOf(table, map).kind === 'home');
  const basis = new MapBasis(map, schema, staysHome);
  const claims = effects.writes ? claimUseOf(statement, context, usage) : undefined;
  const sightings = (): Sightings | undefined => byId?.sightings;
  return { effects, needsKeySpaces: usage.keySpaces.length === 0, basis, clock, claims, sightings, plan };
}

function isOnEachShard({ shards, write }: WritePlan): boolean {
  return shards.length > 1 && (write.kind === 'each' || write.kind === 'key-change');
}

function hiddenReferenceWrite(why: string): YardError {
  return unsupported(
    `${why}, a reference table, and would change only one of its copies.`,
    'change the table with a statement of its own.',
  );
}

function relayAcrossCommit(): YardError {
  return unsupported(
    'this procedure ends its transaction, and may notify or add rows to an unlisted table, which pgyard must repeat on the home shard before that.',
    'leave COMMIT and ROLLBACK to the caller.',
  );
}

function cursorWithEffects(): YardError {
  return unsupported(
    'this cursor reads several shards, and would change rows or settings for all its rows at once rather than as they are fetched.',
    'make those calls in a statement of their own, or declare one cursor for each shard key.',
  );
}

function computedSetting(): YardError {
  return unsupported(
    'a function, view or block in this statement changes a setting whose name it computes, so the setting cannot follow the client to other shards.',
    'call set_config in the text of a SELECT, or give it the name as a literal.',
  );
}

function computedOnShards(): YardError {
  return unsupported(
    'this statement needs several shards, and would change the settings whose names it computes on each by itself.',
    'read the names first, and pass them to set_config as a parameter.',
  );
}

function scatterForbidden(reason: string): YardError {
  return new YardError(
    'PGYARD_SCATTER_FORBIDDEN',
    `this read needs several shards (${reason}), and scatter is turned off.`,
    'filter on the shard key, or allow it with the route { scatter: true }.',
  );
}
