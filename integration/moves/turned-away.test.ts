import { updateMap } from '@pgyard/shard-map';
import pg from 'pg';
import { run } from '../../packages/cli/src/run';
import { useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins('create table cust (id serial primary key, t int, email text unique, v int)', [
  { ...sharded('cust', 't'), assumeUnique: ['id', 'email'] },
]);

test('a key change that meets a newer map at its last step is planned again within its transaction', async () => {
  const [from, to] = [tenantOn(twins.map, 'b'), tenantOn(twins.map, 'c')];
  const newer = twins.map.next({});
  let raised = false;
  class Client extends pg.Client {
    query(config, ...rest) {
      if (raised || !config.text?.startsWith('DELETE FROM')) return super.query(config, ...rest);
      raised = true;
      const raise = twins.cluster
        .node('c')
        .query('update pgyard.fence set floor = $1, document = $2', [newer.version, newer.document]);
      return void raise.then(() => super.query(config, ...rest));
    }
  }
  await withClient(twins.pool({ Client }), async (client) => {
    await client.query(`begin; insert into cust values (1, ${from})`);
    expect((await client.query(`update cust set t = ${to} where t = ${from}`)).rowCount).toBe(1);
    await client.query('commit');
  });
  await updateMap(twins.cluster.node('a'), (twins.map = newer));
  expect([raised, await twins.onEachShard('select t from cust')]).toEqual([true, [[], [], [{ t: to }]]]);
});

test('commands do not take a fenced node for a primary', async () => {
  const terminal = { env: { DATABASE_URL: twins.cluster.node('a').url }, out: () => undefined, err: () => undefined };
  expect(await run(['verify'], terminal)).toBe(0);
  const c = twins.cluster.node('c');
  await c.query(`alter database ${pg.escapeIdentifier(c.options.database)} set pgyard.fenced = '1'`);
  expect(await run(['verify'], terminal)).toBe(1);
  await c.query(`alter database ${pg.escapeIdentifier(c.options.database)} reset pgyard.fenced`);
});

test('an upsert by an unchecked index, which could take a stray for its conflict, is refused during a move', async () => {
  const document = JSON.stringify({ move: { from: 'b', to: 'c', phase: 'clean', cargo: { kind: 'virtual-shards' } } });
  await twins.cluster.node('a').query('update pgyard.map set document = document || $1', [document]);
  const pool = twins.pool();
  const upsert = (shard, target) =>
    pool.query(`insert into cust values (7, $1, 'x') on conflict ${target} do nothing`, [tenantOn(twins.map, shard)]);
  for (const target of ['(email)', ''])
    await expect(upsert('b', target)).rejects.toMatchObject({ code: 'PGYARD_MOVE_UNDER_WAY' });
  expect([(await upsert('b', '(id)')).rowCount, (await upsert('a', '(email)')).rowCount]).toEqual([1, 1]);
});
