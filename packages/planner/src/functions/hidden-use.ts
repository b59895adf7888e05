import type { ShardMap } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import { isSharded } from '../placement/placement';
import { STAND_IN } from '../schema/command-pattern';
import type { Schema } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import type { QualifiedName } from '../sql/names';
import { referencesOf, relationsReadBy } from '../sql/references';
import type { BodyWalk } from './body-walk';
import type { Executed } from './executed';

/** Such a statement cannot itself update or delete the rows of another key. */
const HARMLESS = ['SelectStmt', 'InsertStmt', 'NotifyStmt', 'VariableSetStmt', 'VariableShowStmt', 'LockStmt'];

/**
 * Why a trigger may miss rows in SQL that cannot be traced: built at run time, or in a function that could not be read.
 * With `readsCount`, to read a sharded table there is enough.
 */
export function hiddenUse(
  { skipped, rules }: BodyWalk,
  executed: readonly Executed[],
  readsCount: boolean,
  schema: SchemaSnapshot,
  map: ShardMap,
): string | undefined {
  const unread = new Set(skipped);
  const follow = (names: readonly QualifiedName[]): void => {
    for (const callee of names.flatMap((name) => schema.routines(name))) if (rules.enters(callee)) unread.add(callee);
  };
  for (const { tree, routine, context } of executed) {
    if (!tree || mayChange(tree)) return `may change rows through EXECUTE in ${routine.name}()`;
    if (readsCount && mayRead(tree, context.schema, map))
      return `may read sharded rows through EXECUTE in ${routine.name}()`;
    follow(referencesOf(tree).functions);
  }
  for (const routine of unread) {
    const { names = [], targets = [], dynamic } = routine.body ?? {};
    const tables = (readsCount ? names : targets).flatMap((name) => schema.relations({ name }));
    if (dynamic || tables.some((table) => isSharded(table, map)))
      return `may use rows in ${routine.name}() that pgyard cannot trace to a shard key`;
    follow(names.map((name) => ({ name })));
  }
  return undefined;
}

function isComputed({ name }: QualifiedName): boolean {
  return name.includes(STAND_IN);
}

function mayChange(tree: Node): boolean {
  const { targets, functions } = referencesOf(tree);
  const own = 'InsertStmt' in tree ? 1 : 0;
  return !HARMLESS.some((kind) => kind in tree) || targets.length > own || functions.some(isComputed);
}

function mayRead(tree: Node, schema: Schema, map: ShardMap): boolean {
  if ('LockStmt' in tree) return false;
  return relationsReadBy(tree).some((name) => {
    const table = schema.relation(name);
    return table ? !table.system && (!!table.view || isSharded(table, map)) : isComputed(name);
  });
}
