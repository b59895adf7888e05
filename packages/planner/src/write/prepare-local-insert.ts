import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt } from 'libpg-query';
import { bind } from '../bind/bind';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import type { Destination } from '../plan/destination';
import { preparePruning } from '../prune/prepare-pruning';
import type { Column } from '../schema/schema';
import { referencesOf } from '../sql/references';
import { visit } from '../sql/tree';

/**
 * An INSERT … SELECT that copies each row's shard key can run whole on each shard. Gives those shards, or undefined if
 * the router must place the rows.
 */
export function prepareLocalInsert(
  insert: InsertStmt,
  columns: readonly (Column | undefined)[],
  destination: Destination,
  context: PlanContext,
): (values: readonly unknown[]) => readonly ShardName[] | undefined {
  const tree = { InsertStmt: insert };
  if (!copiesKeys(insert, columns, destination, context) || !isSameEverywhere(insert, context)) return () => undefined;
  const pruning = preparePruning(tree, context);
  return (values) => {
    const needed = pruning.shardsFor(values);
    return needed.kind === 'local' ? needed.shards : needed.kind === 'single' ? [needed.shard] : undefined;
  };
}

function copiesKeys(
  insert: InsertStmt,
  columns: readonly (Column | undefined)[],
  { key, space, table, defaults }: Destination,
  context: PlanContext,
): boolean {
  // The guard rejects a NULL key, which an outer join can make.
  if (!key || !space || !table.hasPlacementTrigger || key.maxLength !== undefined) return false;
  if (insert.override === 'OVERRIDING_USER_VALUE') return false;
  if (referencesOf([{ SelectStmt: { withClause: insert.withClause } }]).targets.length > 0) return false;
  const [source] = withinStack(() => bind({ InsertStmt: insert }, context)).root.branches;
  if (!source || source.open) return false;
  const given = columns.slice(0, source.outputs.length);
  const origins = source.outputs[given.indexOf(key)]?.origins ?? [];
  return (
    [...defaults.keys()].every((column) => given.includes(column)) &&
    origins.length > 0 &&
    origins.every(
      ({ keyType, placement }) => keyType === space.type && placement.distribution === space.placement.distribution,
    )
  );
}

/** A SELECT that the router runs has one clock, where each shard has its own. */
function isSameEverywhere({ selectStmt, withClause }: InsertStmt, { schema }: PlanContext): boolean {
  const parts = [selectStmt ?? [], withClause?.ctes ?? []].flat();
  const { functions, relations } = referencesOf(parts);
  let isSame =
    functions.every((name) => schema.routines(name).every(({ volatility }) => volatility === 'immutable')) &&
    relations.every((name) => !schema.relation(name)?.view);
  visit(parts, (node) => void (isSame &&= !('SQLValueFunction' in node)));
  return isSame;
}
