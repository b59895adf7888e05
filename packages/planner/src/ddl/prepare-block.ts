import type { YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import { actionOf } from '../analyse/action';
import type { Statement } from '../analyse/analysis';
import { isHarmless, runsSql } from '../analyse/built-ins';
import type { HiddenCode } from '../analyse/hidden-code';
import { isSharded } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import type { Plan } from '../plan/plan';
import { defaultsOf, programOf } from '../schema/program';
import type { Relation, Routine, Schema } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import type { QualifiedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { contains } from '../sql/tree';
import { blockStatements, type BlockStatements } from './block-statements';
import { destinationOf } from './destination';
import { ddlPlan } from './prepare-ddl';
import { withoutSequenceValues } from './rewrite-ddl';
import { isTemporary, namesOf } from './statement-parts';

const DDL_WORDS = ['create', 'alter', 'drop', 'grant', 'revoke'];

interface SchemaBlock {
  /** Its DDL, apart from that of temporary objects. */
  readonly changes: readonly Node[];
  readonly dynamic: boolean;
  /** Every shard can run it for itself: all else in it only reads the system catalogs, or uses `tables`. */
  readonly repeatable: boolean;
  /** It is repeatable only while these have no rows. */
  readonly tables: readonly Relation[];
}

/** Whether a DO block changes the schema, so that the tables in it are not there for their rows. */
export function changesSchema(statement: Statement, schema: Schema): boolean {
  return read(statement, schema) !== undefined;
}

/** Whether a DO block that changes no schema shows what kinds of statement it runs, and names no sharded table in them. */
export function keepsOffShards({ text }: Statement, usage: Usage): boolean {
  const block = blockStatements(text);
  if (!block || block.opaque) return false;
  return usage.references({ ...referencesOf(block.trees), functions: [] }).shardedTables.length === 0;
}

/** Undefined for a DO block that does not change the schema. */
export function planBlock(statement: Statement, { schema, map }: PlanContext): Plan | undefined {
  const block = read(statement, schema);
  if (!block || !statement.parsed) return undefined;
  const { changes, dynamic, repeatable, tables } = block;
  const forRoles = changes.filter((tree) => destinationOf(tree) === 'servers');
  if (!repeatable || (tables.length > 0 && forRoles.length > 0)) throw notRepeatable();
  const named = changes.map(namesOf);
  const reshapes = dynamic || named.some((names) => names.reshapes === 'any') ? 'any' : 'named';
  const [subjects, all] = [named.flatMap((names) => names.subjects), named.flatMap((names) => names.all)];
  return {
    ...ddlPlan(forRoles.length === changes.length ? 'servers' : 'mirror', statement.parsed.tree, map),
    names: { subjects, all, creates: true, reshapes },
    block: { trees: changes, dynamic, changesRoles: forRoles.length > 0 },
    ...(tables.length > 0 && { whileEmpty: { tables: namesOfTables(tables), refusal: notRepeatable } }),
  };
}

/** For a DO block that changes no schema and uses sharded tables. Undefined unless all that it may use can be seen. */
export function planRowsBlock(
  { text, parsed }: Statement,
  { schema, map }: { schema: SchemaSnapshot; map: ShardMap },
  { usage, hidden }: { usage: Usage; hidden: HiddenCode },
  refusal: () => YardError,
): Plan | undefined {
  const block = blockStatements(text);
  const { words, isDynamic } = hidden;
  if (!block || !parsed || block.opaque || isDynamic || [...words].some(runsSql)) return undefined;
  if (words.has('commit') || words.has('rollback')) return undefined;
  // DDL in a function would change the home shard alone.
  const called = [...words].flatMap((name) => schema.routines({ name }));
  if (called.some(({ body }) => body?.names.some((word) => DDL_WORDS.includes(word)))) return undefined;
  // A handler, also in a function, could hide that a shard has rejected a row.
  if (words.has('when') && words.has('exception') && (words.has('insert') || words.has('merge'))) return undefined;
  const named = [...usage.shardedTables, ...words].flatMap((name) => schema.relations({ name }));
  const tables = namesOfTables(named.filter((table) => isSharded(table, map)));
  return tables.length > 0 ? { ...ddlPlan('block', parsed.tree, map), whileEmpty: { tables, refusal } } : undefined;
}

function namesOfTables(tables: readonly Relation[]): QualifiedName[] {
  return [...new Set(tables)].map(({ schema, name }) => ({ schema, name }));
}

function notRepeatable(): YardError {
  return unsupported(
    'this DO block changes the schema, which every shard must do, and also does something that must happen only once.',
    'keep only DDL and conditions on the system catalogs in the block, and send the rest as statements of their own.',
  );
}

function read({ text }: Statement, schema: Schema): SchemaBlock | undefined {
  const block = blockStatements(text);
  if (!block) return undefined;
  const temporary = block.trees.filter(isTemporary).flatMap((tree) => namesOf(tree).subjects.map(({ name }) => name));
  const isChange = (tree: Node): boolean => {
    if (actionOf(tree).kind !== 'utility' || !['mirror', 'servers', 'per-server'].includes(destinationOf(tree)))
      return false;
    const { subjects } = namesOf(tree);
    const isTemporaryName = (name: (typeof subjects)[number]): boolean =>
      temporary.includes(name.name) || schema.relation(name)?.persistence === 'temporary';
    return !isTemporary(tree) && !(subjects.length > 0 && subjects.every(isTemporaryName));
  };
  const changes = block.trees.filter(isChange);
  if (changes.length === 0) return undefined;
  const withRows = block.trees.filter((tree) => !changes.includes(tree) && !readsOnlyCatalogs(tree, schema));
  const used = withRows.map((tree) => tablesOfIdle(tree, block, schema));
  const repeatable = !block.opaque && changes.every(isRepeatable) && !used.includes(undefined);
  return { changes, dynamic: block.dynamic, repeatable, tables: used.flatMap((tables) => tables ?? []) };
}

/** The tables of a query or a write that does nothing, and is the same on every shard, while those are empty. */
function tablesOfIdle(tree: Node, { dynamic, catches }: BlockStatements, schema: Schema): Relation[] | undefined {
  const { relations, functions, cteNames, into } = referencesOf(tree);
  if (dynamic || into || actionOf(tree).kind !== 'query') return undefined;
  const inserts = contains(tree, (node) => 'InsertStmt' in node || 'MergeStmt' in node);
  // A handler could hide that a shard has rejected a row.
  if (inserts && (catches || relations.length < 2)) return undefined;
  const isForEachRow = 'UpdateStmt' in tree || 'InsertStmt' in tree;
  const isIdle = ({ builtIn, name, volatility }: Routine): boolean =>
    builtIn && !runsSql(name) && (volatility !== 'volatile' || (isForEachRow && isHarmless(name)));
  if (!functions.every((name) => schema.routines(name).every(isIdle))) return undefined;
  const tables: Relation[] = [];
  for (const name of relations) {
    const table = schema.relation(name);
    if (table ? table.system : cteNames.has(name.name)) continue;
    if (table?.kind !== 'table' || table.persistence === 'temporary') return undefined;
    if (table.hasRules || table.triggers.some(({ isRow }) => !isRow)) return undefined;
    tables.push(table);
  }
  return tables.length > 0 ? tables : undefined;
}

function isRepeatable(tree: Node): boolean {
  return destinationOf(tree) !== 'per-server' && withoutSequenceValues(tree) === tree;
}

function readsOnlyCatalogs(tree: Node, schema: Schema, entered = new Set<Routine>()): boolean {
  if ('VariableSetStmt' in tree) return true;
  const { relations, targets, functions, cteNames, into } = referencesOf(tree);
  const isPlain = (routine: Routine): boolean => {
    const { builtIn, name, volatility, body } = routine;
    if (builtIn) return !runsSql(name) && (volatility !== 'volatile' || isHarmless(name));
    if (entered.has(routine)) return true;
    entered.add(routine);
    const program = body?.dynamic ? undefined : programOf(routine);
    // Under its own search_path, a name may be another table than it is here.
    if (!program || (program.setsPath && referencesOf(program.trees).relations.some((one) => !one.schema)))
      return false;
    return [...program.trees, defaultsOf(program)].every((one) => readsOnlyCatalogs(one, schema, entered));
  };
  return (
    'SelectStmt' in tree &&
    targets.length === 0 &&
    !into &&
    relations.every((name) => schema.relation(name)?.system ?? cteNames.has(name.name)) &&
    functions.every((name) => schema.routines(name).every(isPlain))
  );
}
