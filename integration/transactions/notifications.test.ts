import { waitFor } from '@pgyard/sandbox';
import { once } from 'node:events';
import pg from 'pg';
import { useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins(
  `create table o (tenant int primary key, amt int);
   create function tell() returns trigger language plpgsql as $$
     begin perform pg_notify('news', nullif(new.tell, 'nothing')); return null; end $$;
   create table told (tenant int, tell text);
   create trigger tell after insert on told for each row execute function tell()`,
  [sharded('o', 'tenant'), sharded('told', 'tenant')],
  { onOneServer: true },
);
const on = (shard) => tenantOn(twins.map, shard);
const amounts = async () => (await twins.onEachShard('select amt from o')).map(([{ amt }]) => amt);
const notify = (payload) => twins.cluster.node('a').query(`notify news, '${payload}'`);
const cleanUps = [];

/** A pool whose connections pass each statement through `intercept`, which calls `send` or not. */
function interceptedPool(intercept, options = {}) {
  class Client extends pg.Client {
    query(config, values, done) {
      if (!config.callback) return super.query(config, values, done);
      intercept(config.text, () => super.query(config), this);
    }
  }
  return twins.pool({ Client, ...options });
}

/** Starts a script in a pool of its own, which stops before each statement that matches `step`. */
async function halted(step, script) {
  let held = [];
  const pool = interceptedPool((text, send) => (held && step.test(text) ? held.push(send) : send()));
  const done = pool.query(script);
  const goOn = () => {
    for (const send of held ?? []) send();
    held = undefined;
    return done;
  };
  cleanUps.push(goOn);
  await waitFor(() => held.length > 0, 'the commit to reach its step');
  return goOn;
}
const halfCommitted = (sql = `notify news, 'x'`) => halted(/^commit prepared/, `update o set amt = 1; ${sql}`);

/** A client that listens and is the only one of its pool. `asked` resolves once that pool has found a commit unfinished. */
async function listening(options = {}, intercept?) {
  let onAsked;
  const asked = new Promise((resolve) => (onAsked = resolve));
  const pool = interceptedPool(
    (text, send, client) => (
      text.includes('pgyard.decision') && onAsked(),
      intercept ? intercept(text, send, client) : send()
    ),
    { max: 1, ...options },
  );
  const client = await pool.connect();
  const heard = [];
  let isOut = true;
  const release = () => isOut && ((isOut = false), client.release());
  cleanUps.push(release);
  client.on('notification', ({ payload }) => heard.push(payload));
  await client.query('listen news');
  return { pool, client, heard, asked, release };
}

/** Keeps back the pool's look-ups of prepared transactions on shard c, until `resume`. */
function lookUps() {
  let held = [];
  const { database, port } = twins.cluster.node('c').options;
  const isOnC = (client) => client.database === database && client.port === port;
  const resume = () => {
    for (const send of held ?? []) send();
    held = undefined;
  };
  cleanUps.push(resume);
  return {
    intercept: (text, send, client) =>
      held && text.includes('pg_prepared_xacts') && isOnC(client) ? held.push(send) : send(),
    begun: () => waitFor(() => held.length > 0, 'a look-up'),
    resume,
  };
}

beforeEach(async () => {
  for (const shard of ['a', 'b', 'c'])
    await twins.cluster.node(shard).query(`delete from o; insert into o values (${on(shard)}, 0)`);
});

// Its own block, so that the clean-ups come before the pools are ended.
describe('a notification', () => {
  afterEach(() => Promise.all(cleanUps.splice(0).map((cleanUp) => cleanUp())));

  test.each([
    ['NOTIFY', () => `notify news, 'x'`],
    ['a trigger on the home shard', () => `insert into told values (${on('a')}, 'x')`],
    ['a trigger on another shard', () => `insert into told values (${on('b')}, 'x')`],
  ])('from %s comes once its rows show on every shard, and in its turn', async (_name, sql) => {
    const { client, heard, asked } = await listening();
    const seen = once(client, 'notification').then(amounts);
    const goOn = await halfCommitted(sql());
    await notify('later');
    await Promise.race([asked, seen]);
    await goOn();
    expect(await seen).toEqual([1, 1, 1]);
    await client.query('unlisten news');
    expect(heard).toEqual(['x', 'later']);
  });

  test('waits for the rows also if the role may not read the decisions', async () => {
    await twins.cluster.node('a').query(`create role hearer login password 'x'`);
    cleanUps.push(() => twins.cluster.node('a').query('drop role hearer'));
    let asks = 0;
    const { client, heard } = await listening({ user: 'hearer', password: 'x' }, (text, send) => {
      // Each look after this question shows that the answer was to wait.
      if (asks > 0 || text.includes('was_committed(id)')) asks++;
      send();
    });
    const seen = once(client, 'notification').then(amounts);
    const goOn = await halfCommitted();
    await waitFor(() => asks > 6 || heard.length > 0, 'the pool to wait');
    if (heard.length === 0) await goOn();
    expect(await seen).toEqual([1, 1, 1]);
  });

  test('whose router stops between the phases comes once the listening pool has finished the commit', async () => {
    const { client } = await listening();
    const seen = once(client, 'notification').then(amounts);
    await halfCommitted();
    expect(await seen).toEqual([1, 1, 1]);
  });

  test('does not wait for a commit that is undecided', async () => {
    const { client } = await listening();
    await halted(/^commit$/, 'update o set amt = 1');
    const startedAt = performance.now();
    await Promise.all([once(client, 'notification'), notify('x')]);
    expect(performance.now() - startedAt).toBeLessThan(2500);
  });

  test("of the client's own comes before its query resolves", async () => {
    const { client, heard } = await listening();
    await client.query(`notify news, 'alone'`);
    expect(heard).toEqual(['alone']);
    await client.query(`begin; update o set amt = 1; insert into told values (${on('b')}, 'relayed')`);
    await client.query('commit');
    expect(heard).toEqual(['alone', 'relayed']);
  });

  test('that is held at the release goes to the listeners that it came for', async () => {
    const { pool, client, heard, asked, release } = await listening();
    const early = once(client, 'notification');
    const goOn = await halfCommitted();
    await Promise.race([asked, early]);
    release();
    const late = [];
    const next = withClient(pool, (same) => same.on('notification', (message) => late.push(message)).query('select'));
    await goOn();
    await next;
    expect([heard, late]).toEqual([['x'], []]);
  });

  test('that is held comes before the loss of its connection', async () => {
    const { intercept, begun, resume } = lookUps();
    const { client, heard } = await listening({}, intercept);
    const heardAtError = once(client, 'error').then(() => [...heard]);
    const { processID } = client;
    await notify('x');
    await begun();
    await twins.cluster.node('a').query('select pg_terminate_backend($1)', [processID]);
    await waitFor(() => !client._queryable, 'the client to break');
    resume();
    expect(await heardAtError).toEqual(['x']);
  });

  test('that is held is delivered when the pool ends', async () => {
    const { intercept, begun } = lookUps();
    const { pool, heard, release } = await listening({}, intercept);
    await notify('x');
    await begun();
    release();
    await pool.end();
    expect(heard).toEqual(['x']);
  });

  test('waits for a shard that does not answer only once, and for it again when it does', async () => {
    const { intercept, resume } = lookUps();
    const { client, heard, asked } = await listening({ query_timeout: 2000 }, intercept);
    await client.query(`notify news, 'first'`);
    const startedAt = performance.now();
    await client.query(`notify news, 'second'`);
    expect(performance.now() - startedAt).toBeLessThan(2500);
    expect(heard).toEqual(['first', 'second']);
    resume();
    const seen = once(client, 'notification').then(amounts);
    const goOn = await halted(
      /^commit prepared/,
      `update o set amt = 1 where tenant in (${on('a')}, ${on('c')}); notify news`,
    );
    await Promise.race([asked, seen]);
    await goOn();
    expect(await seen).toEqual([1, 0, 1]);
  });

  test('without a payload is relayed as empty, whatever array_nulls is', async () => {
    const { client, heard } = await listening();
    await client.query('set array_nulls = off');
    await client.query(`insert into told values (${on('b')}, 'nothing')`);
    expect(heard).toEqual(['']);
  });
});
