import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import { always, type Plan, type Planning } from '../plan/plan';
import type { ScatterPlan, ScatterRead, ScatterStep, Strategy } from '../plan/read-plan';
import { Footprint } from '../prune/footprint';
import { inMapOrder } from '../prune/shards-of';
import type { ParsedStatement } from '../sql/parse';
import { contains } from '../sql/tree';
import { Generator } from './generate';
import { refusal } from './refusal';
import { seesDomains } from './sees-domains';
import { lazyStrategies } from './strategies';

const ANYWHERE: Plan = { kind: 'anywhere', reason: 'it reads only reference tables, or none' };

/** Does all the planning of a SELECT that does not depend on its parameters. The rest throws if no plan is exact. */
export function prepareRead(statement: ParsedStatement, context: PlanContext): Planning {
  const footprint = withinStack(() => new Footprint(statement.tree, context));
  const { map } = context;
  const { scans, home } = footprint.whole;
  if (scans.length === 0) {
    return always(home === undefined ? ANYWHERE : { kind: 'single', shard: map.home, reason: `it uses ${home}` });
  }

  const reason = `its shard key "${scans.find(({ key }) => key)?.placement.key ?? ''}" leaves one shard`;
  const nowhere: Plan = { kind: 'single', shard: map.home, reason: 'no shard can hold a row with its shard key' };
  let read: ScatterRead | undefined;
  let withoutValues: ScatterPlan | undefined;
  return (values) => {
    const shards = footprint.shards(values);
    const [shard] = shards;
    if (shards.length <= 1) return shard === undefined ? nowhere : { kind: 'single', shard, reason };
    read ??= scatterRead(statement, footprint);
    if (values.length > 0) return scatterPlan(read, map, inMapOrder(map, shards), values);
    return (withoutValues ??= scatterPlan(read, map, inMapOrder(map, shards), values));
  };
}

function scatterRead({ text }: ParsedStatement, footprint: Footprint): ScatterRead {
  const levels = [...footprint.whole.queries];
  if (levels.some(({ kind, select }) => kind === 'insert' || kind === 'write' || select.intoClause)) {
    throw refusal('writes', 'it also writes');
  }
  const { schema } = footprint.bound.context;
  const bodies = levels.filter(({ kind }) => kind !== 'set').map(({ body }) => body);
  const generator = new Generator(footprint);
  const locks = levels.some(({ select }) => select.lockingClause);
  return {
    ...{ text, parameters: generator.parameters, needsHome: footprint.whole.home !== undefined, locks },
    seesDomains: contains(bodies, (node) => seesDomains(schema, node)),
    usesClock: generator.usesClock,
    strategies: lazyStrategies(generator, text, locks),
  };
}

function scatterPlan(read: ScatterRead, map: ShardMap, shards: ShardName[], values: readonly unknown[]): ScatterPlan {
  for (const strategy of read.strategies()) {
    if (strategy.kind === 'merge' && !strategy.window(values)) continue;
    const gathers = strategy.kind === 'merge' ? [strategy.gather] : strategy.gathers;
    const finisher = [finisherAmong(shards, map.home)];
    const steps = gathers.map(({ shards, sql }): ScatterStep => ({
      shards: shards ? inMapOrder(map, shards(values)) : finisher,
      sql,
    }));
    if (strategy.kind === 'finish') steps.push({ shards: finisher, sql: strategy.sql });
    const tier = strategy.kind === 'merge' ? 1 : strategy.tier;
    return { kind: 'scatter', tier, shards, reason: reasonFor(strategy), steps, read };
  }
  throw refusal('locking', 'its LIMIT is not a plain number');
}

/** The shard whose server finishes a statement. */
export function finisherAmong(shards: readonly ShardName[], home: ShardName): ShardName {
  return shards.includes(home) ? home : (shards[0] ?? home);
}

function reasonFor(strategy: Strategy): string {
  if (strategy.kind === 'merge') {
    return `each shard answers for its own rows, which are ${strategy.order.length > 0 ? 'merged in order' : 'put together'}`;
  }
  return strategy.tier === 2
    ? 'each shard sends a partial result, and one server finishes'
    : 'shards send the rows and columns that are needed, and one server runs the rest';
}
