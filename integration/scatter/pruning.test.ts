import pg from 'pg';
import { analyse } from '../../packages/planner/src/analyse/analysis';
import { preparePruning } from '../../packages/planner/src/prune/prepare-pruning';
import { SchemaCache } from '../../packages/router/src/cluster/schema/schema-cache';
import { loadParser, parse } from '../../packages/planner/src/sql/parse';
import { AS_TEXT, ShardsAndOne } from './shards-and-one';
import { SHOP } from './shop';

let servers, home, schemas;
beforeAll(async () => {
  await loadParser();
  servers = await ShardsAndOne.start();
  await servers.load(SHOP);
  home = new pg.Pool(servers.cluster.node('a').options);
  schemas = new SchemaCache(
    async (text, values) => (await home.query({ text, values, rowMode: 'array', types: AS_TEXT })).rows,
  );
});
afterAll(async () => {
  await home?.end();
  await servers?.stop();
});

async function reachOf(text: string) {
  const [{ tree }] = parse(text).statements;
  const schema = await schemas.load(analyse(text).names, ['pg_catalog', 'public']);
  return preparePruning(tree, { schema, map: servers.map, functionHome: () => 'anywhere' })([]);
}

/** What the statement returns on these nodes together, and what `o` then holds, all rolled back. */
async function effectOf(text: string, runOn: readonly string[], nodes: readonly string[]) {
  const results = await Promise.all(
    nodes.map((name) =>
      servers.cluster.node(name).query(`BEGIN; ${runOn.includes(name) ? text : 'SELECT LIMIT 0'}; TABLE o; ROLLBACK`),
    ),
  );
  const sorted = (step) => results.flatMap((steps) => steps[step].rows.map((row) => JSON.stringify(row))).sort();
  return { returned: sorted(1), table: sorted(2) };
}

test.each([
  ['single', 'update o set amt = 1 where tenant = 3 returning id'],
  ['single', 'delete from o using tenant t where t.tenant = o.tenant and t.tenant = 3 returning id'],
  ['single', 'update o set amt = (select max(amt) from o x where x.tenant = o.tenant) where tenant = 3'],
  ['single', 'update big_orders set amt = 0 where who = 3'],
  ['single', 'with gone as (delete from o where tenant = 3 returning *) select count(*) from gone'],
  ['single', 'merge into o using (select 3 k) s on o.tenant = s.k when matched then delete'],
  ['local', 'update o set amt = amt + 1 where name is null returning id'],
  ['local', 'update o set amt = v from (values (1, 5), (2, 6), (5, 7), (7, 8), (9, 9)) x(k, v) where tenant = k'],
  ['local', 'update o set name = title from item where item.item = o.item'],
  ['local', `delete from o where tenant in (select tenant from tenant where region = 'r1')`],
  ['local', 'delete from o where not exists (select from o x where x.tenant = o.tenant and x.id > o.id)'],
  ['local', 'with gone as (delete from o where amt > 9 returning id) select * from gone'],
  [
    'local',
    `merge into o using tenant t on o.tenant = t.tenant when matched and region = 'r2' then update set amt = 0`,
  ],
  ['local', 'insert into o (id, tenant, qty) select 100 + tenant, tenant, count(*) from o group by tenant'],
])('a write that is called %s has the effect that it has on one server: %s', async (kind, text) => {
  const reach = await reachOf(text);
  expect(reach.kind).toBe(kind);
  expect(await effectOf(text, reach.shards ?? [reach.shard], ['a', 'b', 'c'])).toEqual(
    await effectOf(text, ['one'], ['one']),
  );
});
