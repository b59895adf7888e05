import { waitFor } from '@pgyard/sandbox';
import { randomUUID } from 'node:crypto';
import pg from 'pg';
import { run } from '../../packages/cli/src/run';
import { outcomeOf, useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins(
  `create table o (tenant int primary key, amt int, code int, unique (tenant, code) deferrable initially deferred);
   create table item (tenant int references o deferrable initially deferred);
   create table ticket (id int generated always as identity, tenant int)`,
  [sharded('o', 'tenant'), sharded('item', 'tenant'), sharded('ticket', 'tenant')],
);
const on = { a: 0, b: 0, c: 0 };
const amounts = async () => (await twins.onEachShard('select amt from o')).map(([{ amt }]) => amt);
const prepared = async () => (await twins.onEachShard('select gid from pg_prepared_xacts')).flat();
const bump = (db, shard) => db.query('update o set amt = amt + 1 where tenant = $1', [on[shard]]);

/** A pool whose connections pass each statement through `intercept`, which calls `send` or not. */
function interceptedPool(intercept, options = {}) {
  class Client extends pg.Client {
    query(config, values, done) {
      const { text, callback: own } = config;
      if (!own) return super.query(config, values, done);
      intercept(text, (callback = own) => super.query(Object.assign(config, { callback })), this, own);
    }
  }
  return twins.pool({ Client, ...options });
}

beforeEach(async () => {
  for (const shard of ['a', 'b', 'c']) {
    on[shard] = tenantOn(twins.map, shard);
    await twins.cluster.node(shard).query(`truncate o, item; insert into o values (${on[shard]}, 0)`);
  }
});

test('a transaction reaches any shards, with savepoints and settings, and sees its own writes', () =>
  withClient(twins.pool(), async (client) => {
    await client.query('begin isolation level repeatable read');
    await client.query(`set local app.tag = 'x'`);
    await bump(client, 'b');
    await client.query('savepoint s');
    await client.query('update o set amt = amt + 10');
    await expect(client.query('update o set amt = 1 / (tenant - $1)', [on.c])).rejects.toMatchObject({ code: '22012' });
    await client.query('rollback to s');
    await bump(client, 'c');
    const seen = `select sum(amt)::int, max(current_setting('app.tag') || current_setting('transaction_isolation')) from o`;
    expect((await client.query(seen)).rows).toEqual([{ sum: 2, max: 'xrepeatable read' }]);
    expect(await amounts()).toEqual([0, 0, 0]);
    await client.query('commit');
    expect(await amounts()).toEqual([0, 1, 1]);
  }));

test('only a transaction that changed several shards is prepared', async () => {
  const sent = [];
  const pool = interceptedPool((text, send) => (sent.push(text), send()));
  const prepares = () => sent.splice(0).filter((text) => text.startsWith('prepare transaction')).length;
  await pool.query(`select from o; update o set amt = 5 where tenant + 0 = ${on.b}`);
  expect(prepares()).toBe(0);
  await pool.query('update o set amt = amt + 1');
  expect([prepares(), await amounts(), await prepared()]).toEqual([2, [1, 6, 1], []]);
});

test.each(['a', 'b', 'c'])('when a deferred constraint fails on shard %s, all roll back', (shard) =>
  withClient(twins.pool(), async (client) => {
    await client.query('begin; update o set amt = 1');
    await client.query('insert into item values ($1)', [tenantOn(twins.map, shard, 100)]);
    await expect(client.query('commit')).rejects.toMatchObject({ code: '23503' });
    expect([client.getTransactionStatus(), await amounts(), await prepared()]).toEqual(['I', [0, 0, 0], []]);
  }),
);

test.each([
  ['before it is sent', false, 'PGYARD_CONNECTION_LOST', [0, 0, 0]],
  ['before its answer arrives', true, undefined, [1, 1, 1]],
])(
  "when the deciding COMMIT's connection drops %s, the caller is told the true outcome",
  async (_name, sends, code, after) => {
    const pool = interceptedPool((text, send, client, done) => {
      const error = new Error('dropped');
      const drop = () => (client.emit('error', error), done(error));
      if (text !== 'commit') send();
      else if (sends) send(drop);
      else drop();
    });
    expect((await outcomeOf(pool, 'update o set amt = 1')).code).toBe(code);
    expect([await amounts(), await prepared()]).toEqual([after, []]);
  },
);

test('a commit whose last step is lost is acknowledged, and finished before the pool reads that shard', async () => {
  let drops = 2;
  const pool = interceptedPool((text, send, client) => {
    if (text.startsWith('commit prepared') && drops-- > 0) client.connection.stream.destroy(new Error('dropped'));
    else if (text.startsWith('commit prepared')) setTimeout(send, 300);
    else send();
  });
  await pool.query('update o set amt = 1');
  expect((await pool.query('select sum(amt)::int from o')).rows).toEqual([{ sum: 3 }]);
});

test('recovery leaves alone a commit that is still being decided, and prepared transactions that are not ours', async () => {
  const foreign = ['mine', `pgyard:${randomUUID()}:a:${randomUUID()}:b`, `pgyard:${twins.map.clusterId}:a:nonsense:b`];
  for (const gid of foreign) await twins.cluster.node('b').query(`begin; prepare transaction '${gid}'`);
  let commit;
  const update = interceptedPool((text, send) => (text === 'commit' ? (commit = send) : send())).query(
    'update o set amt = 1',
  );
  await waitFor(() => commit !== undefined, 'the shards to be prepared');
  expect(await twins.pool().recover()).toMatchObject([
    { shard: 'b', outcome: 'open' },
    { shard: 'c', outcome: 'open' },
  ]);
  commit();
  await update;
  expect(await amounts()).toEqual([1, 1, 1]);
  expect((await prepared()).map(({ gid }) => gid).sort()).toEqual([...foreign].sort());
  for (const gid of foreign) await twins.cluster.node('b').query(`rollback prepared '${gid}'`);
});

test('the command finishes what a dead router left, either way', async () => {
  const [decided, undecided] = [randomUUID(), randomUUID()];
  await twins.cluster.node('a').query('select pgyard.decide($1)', [decided]);
  for (const [shard, id] of [
    ['b', decided],
    ['c', undecided],
  ]) {
    await twins.cluster
      .node(shard)
      .query(`begin; update o set amt = 9; prepare transaction 'pgyard:${twins.map.clusterId}:a:${id}:${shard}'`);
  }
  let printed = '';
  const terminal = {
    env: { DATABASE_URL: twins.cluster.node('a').url },
    out: (text) => (printed += text),
    err: () => undefined,
  };
  expect(await run(['recover', '--json'], terminal)).toBe(0);
  expect(JSON.parse(printed).transactions).toMatchObject([{ outcome: 'committed' }, { outcome: 'rolled-back' }]);
  expect([await amounts(), await prepared()]).toEqual([[0, 9, 0], []]);
});

test('a role with no special rights commits across shards, also under SET LOCAL ROLE, and draws identities', async () => {
  await twins.onEachShard(
    `create role worker; create role app login noinherit password 'app' in role worker; grant all on o, ticket to worker`,
  );
  await withClient(twins.pool({ user: 'app', password: 'app' }), async (client) => {
    await client.query(
      'begin; set local role worker; update o set amt = 4; insert into ticket (tenant) values (1), (2); commit',
    );
    expect((await client.query('set role worker; select sum(amt)::int from o'))[1].rows).toEqual([{ sum: 12 }]);
  });
});

test.each([[['a', 'b']], [['b', 'c', 'a']]])(
  'a deadlock across shards %j ends with 40P01 for one party, and the others go on unaided',
  async (shards) => {
    const clients = await Promise.all(shards.map(() => twins.pool().connect()));
    for (const [index, client] of clients.entries())
      await client.query('begin').then(() => bump(client, shards[index]));
    const outcomes = await Promise.all(
      clients.map((client, index) =>
        bump(client, shards[(index + 1) % shards.length]).then(
          async () => (await client.query('commit')).command,
          ({ code }) => code,
        ),
      ),
    );
    for (const client of clients) client.release(true);
    expect(outcomes.sort()).toEqual(['40P01', ...shards.slice(1).map(() => 'COMMIT')]);
  },
);

test('a deadlock is found also when both parties had joined both shards before', async () => {
  const clients = [await twins.pool().connect(), await twins.pool().connect()];
  for (const [index, client] of clients.entries()) {
    await bump(client, 'c');
    await client.query('begin');
    for (const shard of ['a', 'b']) await client.query('select from o where tenant = $1', [on[shard]]);
    await bump(client, 'ab'[index]);
  }
  const outcomes = await Promise.all(
    clients.map((client, index) =>
      bump(client, 'ba'[index]).then(
        () => 'done',
        ({ code }) => code,
      ),
    ),
  );
  for (const client of clients) client.release(true);
  expect(outcomes.sort()).toEqual(['40P01', 'done']);
});

test('writes that were each sent to one shard still commit together or not at all', async () => {
  await withClient(twins.pool(), async (client) => {
    const insert = (shard, after) => client.query('insert into item values ($1)', [tenantOn(twins.map, shard, after)]);
    for (const shard of ['b', 'c']) await bump(client, shard).then(() => insert(shard, 0));
    await client.query('begin');
    await insert('b', 100);
    await bump(client, 'c');
    await expect(client.query('commit')).rejects.toMatchObject({ code: '23503' });
  });
  expect(await amounts()).toEqual([0, 1, 1]);
});

test('a read of all shards in a transaction names the shard whose connection was lost', async () => {
  const client = await twins.pool().connect();
  client.on('error', () => undefined);
  await client.query('begin');
  const read = client
    .query(`select count(*) from o where pg_sleep((tenant = ${on.a})::int * 50) is not null`)
    .catch((error) => error);
  const end = `select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'`;
  await waitFor(async () => (await twins.cluster.node('a').query(end)).rowCount > 0, 'the read to be ended');
  expect(await read).toMatchObject({ code: '57P01', shard: 'a' });
  client.release();
});

test.each([
  ['runs on', 'update'],
  ['is joining', 'begin'],
])('a statement that %s one shard tells of the connection that was lost on another', async (_name, held) => {
  let [isHolding, hasHeld] = [false, false];
  const pool = interceptedPool((text, send) => (isHolding && text.includes(held) ? (hasHeld = true) : send()));
  await withClient(pool, async (client) => {
    await client.query('begin');
    const { rows } = await client.query('update o set amt = 1 where tenant = $1 returning pg_backend_pid()', [on.c]);
    isHolding = true;
    const outcome = bump(client, 'b').catch((error) => error);
    await waitFor(() => hasHeld, 'the statement to reach b');
    await twins.cluster.node('c').query('select pg_terminate_backend($1)', [rows[0].pg_backend_pid]);
    expect(await outcome).toMatchObject({ code: '57P01' });
  });
  expect(await amounts()).toEqual([0, 0, 0]);
});

test('a long wait for a lock on another shard is no deadlock', async () => {
  const [holder, waiter] = [await twins.pool().connect(), await twins.pool().connect()];
  await holder.query(`begin; select from o where tenant = ${on.c}; update o set amt = 1 where tenant = ${on.b}`);
  await waiter.query(`begin; update o set amt = 1 where tenant = ${on.a}`);
  await Promise.all([bump(waiter, 'b'), holder.query(`select pg_sleep(2.2) from o where tenant = ${on.c}; commit`)]);
  await waiter.query('commit');
  for (const client of [holder, waiter]) client.release();
  expect(await amounts()).toEqual([1, 2, 0]);
});

test('lone updates of all shards at once do not deadlock', async () => {
  const pools = [twins.pool(), twins.pool()];
  await Promise.all(Array.from({ length: 30 }, (_, n) => pools[n % 2].query('update o set amt = amt + 1')));
  expect(await amounts()).toEqual([30, 30, 30]);
});

test('with prepared transactions turned off, it says so before anything commits', async () => {
  const c = twins.cluster.node('c');
  await c.configure({ max_prepared_transactions: '0' });
  await c.stop();
  await c.start();
  const pool = twins.pool();
  await expect(pool.query('update o set amt = 1')).rejects.toMatchObject({
    code: 'PGYARD_PREPARED_TRANSACTIONS_OFF',
    message: expect.stringContaining('"c"'),
  });
  await bump(pool, 'c');
  expect(await amounts()).toEqual([0, 0, 1]);
});

describe('a transaction cannot go on with a setting that only some of its shards have', () => {
  async function expectFailed(client) {
    await expect(client.query('select 1')).rejects.toMatchObject({ code: '25P02' });
    expect((await client.query('commit')).command).toBe('ROLLBACK');
  }

  test('when another shard refuses it', async () => {
    const before = await amounts();
    await twins.cluster.node('a').query('create role only_at_home');
    await withClient(twins.pool(), async (client) => {
      await client.query('begin; update o set amt = amt + 1');
      await expect(client.query('set role only_at_home')).rejects.toMatchObject({ code: '22023' });
      await expectFailed(client);
    });
    expect(await amounts()).toEqual(before);
  });

  test('when a type parser fails the statement that set it', async () => {
    const getTypeParser = () => () => JSON.parse('not JSON');
    await withClient(twins.pool(), async (client) => {
      await client.query('begin');
      const setting = client.query({ text: `select set_config('app.tenant', '3', true)`, types: { getTypeParser } });
      await expect(setting).rejects.toThrow('JSON');
      await expectFailed(client);
    });
  });
});
