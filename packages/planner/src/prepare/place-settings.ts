import type { Node } from 'libpg-query';
import type { Effects } from '../analyse/effects';
import type { HiddenCode } from '../analyse/hidden-code';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import { onlyStrategies } from '../plan/only-strategies';
import type { Plan, Planning } from '../plan/plan';
import type { ScatterPlan } from '../plan/read-plan';
import type { Write } from '../plan/write-plan';
import { expressionOf } from '../sql/fragments';
import { dottedName, type QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { contains, resTargets, unwrap } from '../sql/tree';
import { once } from '../write/prepare-insert';

// A statement that is taken apart runs in several sessions, and a setting that one part changes is unknown to the rest.

/** These change values, or whom a policy lets in, without a call of current_setting(). */
const READ_IMPLICITLY = new Set([
  ...['timezone', 'datestyle', 'intervalstyle', 'extra_float_digits', 'bytea_output', 'default_text_search_config'],
  ...['lc_monetary', 'lc_numeric', 'lc_time', 'search_path', 'role', 'session_authorization'],
]);

/** What is known of a statement that changes a setting. */
export interface SettingStatement {
  readonly tree: Node;
  readonly context: PlanContext;
  readonly effects: Effects;
  readonly hidden: HiddenCode;
  readonly usageOf: () => Usage;
  readonly planIn: (context: PlanContext) => Planning;
}

export type PlaceSettings = (own: Plan, values: readonly unknown[]) => Plan;

type IsSetter = (name: QualifiedName) => boolean;

/** Where a write changes a setting: in an INSERT's source, from that source's rows, or from the rows that it updates. */
interface RowSetters {
  readonly inSource: boolean;
  readonly fromSource: boolean;
  readonly fromChanged: boolean;
}

/** Gives a plan in which each setting is changed and then read in one session, or refuses. */
export function prepareSettings(statement: SettingStatement): PlaceSettings {
  const isSetter: IsSetter = (name) => statement.usageOf().call(name).changesSettings;
  const placeRead = once(() => prepareRead(statement, isSetter));
  const setters = once(() => rowSettersOf(statement.tree, isSetter));
  const writeReads = once(() => mayReadWhileWriting(statement));
  return (own, values) => {
    if (own.kind === 'scatter') return placeRead()(own, values);
    if (own.kind === 'write' && setsForEachRow(setters(), own.write) && writeReads()) throw readElsewhere();
    return own;
  };
}

function prepareRead(
  statement: SettingStatement,
  isSetter: IsSetter,
): (own: ScatterPlan, values: readonly unknown[]) => Plan {
  const { tree, context, usageOf, planIn } = statement;
  const { targetList = [], ...rest } = unwrap(tree, 'SelectStmt') ?? {};
  // The rest of the statement may count on the new value, which its shards would not have yet.
  if (setsFromRows([rest, viewsUsedBy(tree, context)], ({ name }) => name === 'set_config')) {
    throw unsupported(
      'this statement needs several shards, and each would give set_config a value from its own rows.',
      'call set_config in the outermost select list, or read the value first and pass it as a parameter.',
    );
  }

  // One server works out the select list last, so only that list can count on a change that it makes.
  const setsEarly = usageOf().references(referencesOf({ SelectStmt: rest })).changesSettings;
  const ctes = contains(targetList, 'SubLink') ? (rest.withClause?.ctes ?? []) : [];
  const later = referencesOf(setsEarly ? tree : [...targetList, ...ctes]);
  const computes = resTargets(targetList).some(({ val }) => {
    const call = unwrap(val, 'FuncCall');
    return !unwrap(val, 'ColumnRef') && !(call && isSetter(dottedName(call.funcname)));
  });
  const isReadOnShards =
    usageOf().references({ ...later, functions: [] }).readsSettings ||
    (isReadImplicitly(statement) && (setsEarly || computes));
  const isRead = isReadOnShards || usageOf().references(later).readsSettings;
  // Each shard would keep its own last row's value, even that of a row which LIMIT leaves out.
  const needsHome = setsFromRows(targetList, isSetter);

  const goesHome = (name: QualifiedName): boolean => isSetter(name) || (isRead && usageOf().call(name).readsSettings);
  const atHome = once(() =>
    planIn({ ...context, functionHome: (name) => (goesHome(name) ? 'home' : context.functionHome(name)) }),
  );
  return (own, values) => {
    if (!needsHome && !isRead) return own;
    // There each shard runs the whole statement.
    const [first] = own.read.strategies();
    if (!needsHome && first?.kind === 'merge')
      return { ...own, read: onlyStrategies(own.read, ({ kind }) => kind === 'merge') };
    if (isReadOnShards) throw readElsewhere();
    return atHome()(values);
  };
}

function rowSettersOf(tree: Node, isSetter: IsSetter): RowSetters {
  const source = unwrap(tree, 'InsertStmt')?.selectStmt;
  const changes = [unwrap(tree, 'UpdateStmt')?.targetList, unwrap(tree, 'MergeStmt')?.mergeWhenClauses];
  return {
    inSource: !!source && referencesOf(source).functions.some(isSetter),
    fromSource: setsFromRows(source, isSetter),
    fromChanged: setsFromRows(changes, isSetter),
  };
}

/** Its rows' values are worked out apart from their defaults, triggers and policies, or from each other. */
function setsForEachRow({ inSource, fromSource, fromChanged }: RowSetters, write: Write): boolean {
  if (write.kind === 'values') return write.rows.length > 1 && inSource;
  return write.kind === 'select' ? fromSource : write.kind === 'by-row' && fromChanged;
}

function mayReadWhileWriting(statement: SettingStatement): boolean {
  const { tree, context, hidden, usageOf } = statement;
  const defaults = referencesOf(tree)
    .targets.flatMap((name) => context.schema.relation(name)?.columns ?? [])
    .flatMap(({ defaultSql, domainDefaultSql }) => defaultSql ?? domainDefaultSql ?? [])
    .flatMap((sql) => expressionOf(sql) ?? []);
  const { functions } = referencesOf(defaults);
  return (
    isReadImplicitly(statement) ||
    hidden.words.has('current_setting') ||
    functions.some(({ name }) => name === 'current_setting') ||
    usageOf().references(referencesOf(tree)).readsSettings
  );
}

/** A name in a parameter may be any. */
function isReadImplicitly({ effects }: SettingStatement): boolean {
  return effects.settings.some(({ name }) => typeof name === 'number' || READ_IMPLICITLY.has(name));
}

function setsFromRows(part: unknown, sets: IsSetter): boolean {
  return contains(part, (node) => {
    const call = unwrap(node, 'FuncCall');
    return !!call && contains(call.args, 'ColumnRef') && sets(dottedName(call.funcname));
  });
}

function viewsUsedBy(tree: Node, { schema }: PlanContext): Node[] {
  const trees = new Set([tree]);
  for (const one of trees)
    for (const name of referencesOf(one).relations) trees.add(schema.relation(name)?.view?.tree ?? tree);
  return [...trees].slice(1);
}

function readElsewhere(): Error {
  return unsupported(
    'this statement needs several shards, and changes a setting that another part of it may read, such as a policy. That part would see the old value.',
    'change the setting in a statement of its own, earlier in the same transaction.',
  );
}
