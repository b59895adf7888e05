import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt } from 'libpg-query';
import { bind } from '../bind/bind';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import { preparePruning } from '../prune/prepare-pruning';
import type { Column } from '../schema/schema';
import { referencesOf } from '../sql/references';
import { contains } from '../sql/tree';
import { writesInWith, type InsertTarget } from './insert-target';
import { waitsInOrder } from './ordered-locks';

/**
 * An INSERT … SELECT that copies each row's shard key can run whole on each shard. Gives those shards, or undefined if
 * the router must place the rows.
 */
export function prepareLocalInsert(
  target: InsertTarget,
): (values: readonly unknown[]) => readonly ShardName[] | undefined {
  const { insert, context } = target;
  if (!copiesKeys(target) || !isSameEverywhere(insert, context)) return () => undefined;
  const shardsFor = preparePruning({ InsertStmt: insert }, context);
  const locksInOrder = contains(insert, waitsInOrder);
  return (values) => {
    const needed = shardsFor(values);
    if (needed.kind === 'local') return locksInOrder ? undefined : needed.shards;
    return needed.kind === 'single' ? [needed.shard] : undefined;
  };
}

function copiesKeys({ insert, columns, destination: { key, space, table, defaults }, context }: InsertTarget): boolean {
  // The guard rejects a NULL key, which an outer join can make.
  if (!key || !space || !table.hasPlacementTrigger || key.maxLength !== undefined || space.placement.nulls)
    return false;
  if (insert.override === 'OVERRIDING_USER_VALUE' || writesInWith(insert)) return false;
  const [source] = withinStack(() => bind({ InsertStmt: insert }, context)).root.branches;
  if (!source || source.open) return false;
  const given = columns.slice(0, source.outputs.length);
  const origins = source.outputs[given.indexOf(key)]?.origins ?? [];
  return (
    [...defaults.keys()].every((column) => given.includes(column)) &&
    origins.length > 0 &&
    origins.every(
      (scan) =>
        scan.keyType === space.type &&
        scan.placement.distribution === space.placement.distribution &&
        decimalsOf(scan.key?.column) <= decimalsOf(key),
    )
  );
}

/** A key with more of them than its new column has is rounded, and so becomes another key. */
function decimalsOf(column: Column | undefined): number {
  return column?.precision ?? 6;
}

/** A SELECT that the router runs has one clock, where each shard has its own. */
function isSameEverywhere({ selectStmt, withClause }: InsertStmt, { schema }: PlanContext): boolean {
  const parts = [selectStmt ?? [], withClause?.ctes ?? []].flat();
  const { functions, relations } = referencesOf(parts);
  if (contains(parts, 'SQLValueFunction') || relations.some((name) => schema.relation(name)?.view)) return false;
  return functions.every((name) => schema.routines(name).every(({ volatility }) => volatility === 'immutable'));
}
