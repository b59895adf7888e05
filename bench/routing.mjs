// Times the routing of a cached keyed statement, from its text and values to its shard, on 2 and on 256 shards.
// It needs no server. Usage: node bench/routing.mjs
import { NO_ROUTE } from '../dist/planner/analyse/route.js';
import { loadParser } from '../dist/planner/sql/parse.js';
import { PlanCache } from '../dist/router/pipeline/plan-cache.js';
import { SchemaCache } from '../dist/router/cluster/schema/schema-cache.js';
import { ShardMap } from '../dist/shard-map/index.js';
import { median } from './throughput/measure.mjs';

const TEXT = 'SELECT id, balance FROM account WHERE id = $1';
const [ROUNDS, STATEMENTS] = [21, 200_000];
const INT4 = { typeOid: 23, baseTypeOid: 23, typeSql: 'integer', baseTypeSql: 'integer', notNull: true };
const ACCOUNT = {
  ...{ oid: 20_000, schema: 'public', name: 'account', kind: 'table', persistence: 'permanent', primaryKey: ['id'] },
  ...{ columns: ['id', 'balance'].map((name) => ({ name, ...INT4 })), uniqueColumns: [], ancestors: [], policySql: [] },
  ...{ triggers: [], impliedCalls: [], ruleTables: [], rowFunctions: [], viewSql: null, hasPlacementTrigger: true },
  uniqueIndexes: [{ name: 'account_pkey', keys: ['id'], columns: ['id'], isStrict: true, claims: null }],
};

/** Stands in for the home shard's answer to the one look-up, which is not timed. */
async function lookUp(_sql, [names]) {
  const objects = (name) => ({ name, relations: name === 'account' ? [ACCOUNT] : [], routines: [], operators: [] });
  return [[JSON.stringify(names.map(objects))]];
}

async function routerFor(count) {
  const shards = Array.from({ length: count }, (_, index) => ({
    name: `s${index}`,
    primary: `postgres://s${index}/db`,
  }));
  const placement = { kind: 'sharded', key: 'id', distribution: 'hash' };
  const map = ShardMap.create({ shards, tables: [{ schema: 'public', name: 'account', placement }] });
  const view = { cache: new SchemaCache(lookUp), path: { schemas: ['public'], key: 'public' } };
  const planner = new PlanCache({ functions: new Map(), scatter: true }, { map }, { isTrusted: () => true });
  await view.cache.load(planner.statements.get(TEXT).names, view.path.schemas);
  const route = (id) => planner.peek(planner.statements.read(TEXT), view, NO_ROUTE, false).plan([id], NO_ROUTE).shard;
  const reached = new Set(Array.from({ length: 100_000 }, (_, id) => route(id)));
  if (reached.size !== count || reached.has(undefined))
    throw new Error(`Keys reached ${reached.size} of ${count} shards.`);
  return route;
}

function microseconds(route) {
  const startedAt = performance.now();
  for (let id = 0; id < STATEMENTS; id++) route(id);
  return ((performance.now() - startedAt) * 1000) / STATEMENTS;
}

await loadParser();
const [few, many] = [await routerFor(2), await routerFor(256)];
const rounds = Array.from({ length: ROUNDS }, () => ({ few: microseconds(few), many: microseconds(many) }));
const ratios = rounds.map((round) => round.few / round.many);
const of = (side) => median(rounds.map((round) => round[side])).toFixed(2);
console.log(`\nrouting a cached keyed statement: ${of('few')} µs on 2 shards, ${of('many')} µs on 256`);
console.log(
  `  ratio ${median(ratios).toFixed(2)} (${Math.min(...ratios).toFixed(2)}-${Math.max(...ratios).toFixed(2)})`,
);
