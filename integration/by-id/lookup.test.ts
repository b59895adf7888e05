import { waitFor } from '@pgyard/sandbox';
import { Registry } from 'prom-client';
import { collectMetrics } from '../../packages/telemetry/src/prometheus';
import { startCommand } from '../support/command';
import { withClient } from '../support/yard';
import { onEach, useDocs } from './by-id';

const { twins, tenant, received, moveRow } = useDocs({ lookup: ['id', 'token', 'email'], assumeUnique: undefined });
const BY_ID = 'select n from doc where id = $1';

/** It has its connections, so no look-up is given up for being slow, and has seen no row. */
async function newPool() {
  const pool = twins.pool();
  for (let id = 100; id < 120; id++) await pool.query(BY_ID, [id]);
  return pool;
}

test('a row never seen costs a look-up and one statement, and then only the statement', async () => {
  const pool = await newPool();
  const registry = new Registry();
  collectMetrics(pool, { registry });
  expect((await pool.explain(BY_ID, [2])).byId).toEqual({ column: 'public.doc.id', foundBy: 'lookup' });
  for (const [text, statement] of [
    ['select n from doc where id = 2', 'b select'],
    [`select count(*) from doc where token = 't3'`, 'c select'],
    ['update doc set n = 1 where id = 4', 'd update'],
    [`select count(*) from doc where email = 'uSER5@X'`, 'a select'],
  ]) {
    expect(await received(() => pool.query(text))).toEqual([statement, 'look-up']);
    expect(await received(() => pool.query(text))).toEqual([statement]);
  }
  expect(await registry.metrics()).toContain('by_id_total{pool="default",kind="read",found_by="lookup"} 3');
});

test('it corrects a wrong guess', async () => {
  const pool = await newPool();
  await pool.query(BY_ID, [2]);
  await moveRow(2, 'd');
  expect(await received(() => pool.query(BY_ID, [2]))).toEqual(['b select', 'd select', 'look-up']);
});

test('a row that the index does not have is found all the same', async () => {
  const pool = await newPool();
  await twins.cluster
    .node('c')
    .query(`begin; set local session_replication_role = replica; insert into doc values (30, ${tenant('c')}); commit`);
  expect(await received(() => pool.query(BY_ID, [30]))).toEqual([...onEach('select'), 'look-up']);
  expect((await twins.pool().query('delete from doc where id = 30')).rowCount).toBe(1);
});

test.each([
  ['fails', 'alter function pgyard.look_up rename to gone', 'alter function pgyard.gone rename to look_up'],
  ['hangs', 'begin; lock pgyard.claim', 'rollback'],
])("a look-up that %s does not reach the caller's transaction", async (_name, harm, cure) => {
  const pool = await newPool();
  await withClient(twins.pool(), async (admin) => {
    const onShards = async (text) => {
      for (const { name: shard } of twins.cluster.shards) await admin.query({ text, route: { shard } });
    };
    await onShards(harm);
    await withClient(pool, async (client) => {
      await client.query('begin');
      expect((await client.query(BY_ID, [2])).rowCount).toBe(1);
      expect((await client.query('commit')).command).toBe('COMMIT');
    }).finally(() => onShards(cure));
  });
});

test('doctor names a column for which every shard is asked, unless it has a lookup', async () => {
  const absent = Array.from({ length: 300 }, (_, index) => 1000 + index);
  for (const table of ['audited', 'doc'])
    await twins.onEachShard(`set enable_seqscan = off;
      select (select n from ${table} where id = x) from unnest(array[${absent}]) x; select pg_stat_force_next_flush()`);
  const { host, port, user, password, database } = twins.cluster.node('a').options;
  const url = `postgres://${user}:${password}@${host}:${port}/${database}`;
  let findings;
  await waitFor(async () => {
    const { out, status } = startCommand(['doctor', '--url', url, '--json', '--only', 'lookups']);
    await status;
    return (findings = JSON.parse(out.join('')).findings).length > 0;
  }, 'the statistics');
  expect(findings).toMatchObject([
    { message: expect.stringContaining('public.audited by id'), fix: expect.stringContaining('"lookup": ["id"]') },
  ]);
});
