import type { Node } from 'libpg-query';
import { actionOf } from '../analyse/action';
import type { Statement } from '../analyse/analysis';
import { isHarmless, runsSql } from '../analyse/built-ins';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import type { Plan } from '../plan/plan';
import { defaultsOf, programOf } from '../schema/program';
import type { Routine, Schema } from '../schema/schema';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { blockStatements } from './block-statements';
import { destinationOf } from './destination';
import { ddlPlan } from './prepare-ddl';
import { withoutSequenceValues } from './rewrite-ddl';
import { isTemporary, namesOf } from './statement-parts';

interface SchemaBlock {
  /** Its DDL, apart from that of temporary objects. */
  readonly changes: readonly Node[];
  readonly dynamic: boolean;
  /** Every shard can run it for itself: all else in it only reads the system catalogs. */
  readonly repeatable: boolean;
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
  const { changes, dynamic, repeatable } = block;
  if (!repeatable) {
    throw unsupported(
      'this DO block changes the schema, which every shard must do, and also does something that must happen only once.',
      'keep only DDL and conditions on the system catalogs in the block, and send the rest as statements of their own.',
    );
  }
  const forRoles = changes.filter((tree) => destinationOf(tree) === 'servers');
  const named = changes.map(namesOf);
  const reshapes = dynamic || named.some((names) => names.reshapes === 'any') ? 'any' : 'named';
  const [subjects, all] = [named.flatMap((names) => names.subjects), named.flatMap((names) => names.all)];
  return {
    ...ddlPlan(forRoles.length === changes.length ? 'servers' : 'mirror', statement.parsed.tree, map),
    names: { subjects, all, creates: true, reshapes },
    block: { trees: changes, dynamic, changesRoles: forRoles.length > 0 },
  };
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
  const repeatable =
    !block.opaque &&
    block.trees.every((tree) => (changes.includes(tree) ? isRepeatable(tree) : readsOnlyCatalogs(tree, schema)));
  return { changes, dynamic: block.dynamic, repeatable };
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
