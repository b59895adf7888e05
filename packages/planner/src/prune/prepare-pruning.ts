import type { ShardName } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import { innerQuery, type Source } from '../bind/bound';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import { Footprint } from './footprint';
import type { Drivers } from './locality';
import { inMapOrder } from './shards-of';

export type NeededShards =
  /** It reads, updates and deletes only reference tables, or none. */
  | { readonly kind: 'anywhere' }
  /** Every row that it reads, updates or deletes is on that shard. */
  | { readonly kind: 'single'; readonly shard: ShardName }
  /** Running it unchanged on each of these shards has, together, the effect that it has on one server. */
  | { readonly kind: 'local'; readonly shards: readonly ShardName[] }
  | { readonly kind: 'spread'; readonly shards: readonly ShardName[]; readonly why: string };

/**
 * Which shards a SELECT, INSERT, UPDATE, DELETE or MERGE needs. The table that an INSERT fills does not count, nor do
 * the other copies of a reference table that is changed.
 */
export function preparePruning(tree: Node, context: PlanContext): (values: readonly unknown[]) => NeededShards {
  const footprint = withinStack(() => new Footprint(tree, context));
  const { map } = context;
  if (footprint.bound.scans.length === 0 && footprint.whole.home === undefined) return () => ({ kind: 'anywhere' });
  const drivers = withinStack(() => findDrivers(footprint));
  const driverShards = typeof drivers === 'string' ? undefined : footprint.shardsOf(drivers);
  return (values) => {
    const needed = footprint.shards(values);
    const shards = needed.length > 1 && driverShards ? driverShards(values) : needed;
    if (shards.length <= 1) return { kind: 'single', shard: shards[0] ?? map.home };
    if (typeof drivers === 'string') return { kind: 'spread', shards: inMapOrder(map, shards), why: drivers };
    return { kind: 'local', shards: inMapOrder(map, shards) };
  };
}

/** The drivers, or why there are none. */
function findDrivers({ bound, locality, whole }: Footprint): Drivers | string {
  const { root } = bound;
  if (whole.home !== undefined) return `it needs both ${whole.home} and rows of other shards`;
  if (root.select.sortClause) return 'it sorts rows from several shards';
  const writes = [...whole.queries].filter(({ kind }) => kind === 'write' || kind === 'insert');
  if (writes.some(({ target }) => target && !isSharded(target))) {
    return 'it changes a table that is not sharded, using rows from several shards';
  }
  // Each write must itself split by shard, also one in a CTE whose rows nothing reads.
  const splits = (drivers: Drivers): boolean =>
    writes.every((write) => locality.ofQuery(write, 'all').some((own) => locality.covers(own, drivers)));
  const level = root.kind === 'insert' ? root.branches[0] : root;
  const candidates = locality.ofQuery(root, 'all').filter(splits);
  if (candidates.length === 0 && locality.ofQuery(root, 'all').length > 0)
    return 'its parts use rows that are not joined on their shard keys';
  if (candidates.length === 0) return 'it groups, limits or outer-joins rows from several shards';
  return (
    locality.choose(candidates, whole, level) ??
    (candidates.some((drivers) => locality.covers(drivers, whole.scans))
      ? 'a part of it could come out differently on each shard'
      : 'it combines rows that are not joined on their shard keys')
  );
}

function isSharded(source: Source): boolean {
  const [base] = innerQuery(source)?.from ?? [];
  return base ? isSharded(base) : source.kind === 'relation' && source.scan !== undefined;
}

export function isOn(shard: ShardName, needed: NeededShards): boolean {
  return needed.kind === 'anywhere' || (needed.kind === 'single' && needed.shard === shard);
}
