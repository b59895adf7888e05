const { once: event } = require('node:events');
const { Socket } = require('node:net');
const { Readable } = require('node:stream');
const { pipeline } = require('node:stream/promises');
const pg = require('pg');
const { given, connected, once, until, report } = require('./setting.cjs');

const COUNT = 'select count(*)::int as n from o';
const SLEEP = `select pg_sleep(30) from o where tenant = ${given.tenant}`;
const knexOf = (max) => require('knex')({ client: 'pg', connection: given.home, pool: { min: 0, max } });
const untilAsleep = (client) =>
  until(async () => {
    const text = `select from pg_stat_activity where wait_event = 'PgSleep'`;
    return (await client.query({ text, route: { shard: 'b' } })).rowCount > 0;
  });
async function withClients(count, work) {
  const clients = await Promise.all(Array.from({ length: count }, () => connected()));
  try {
    return await work(...clients);
  } finally {
    await Promise.all(clients.map((client) => client.end()));
  }
}

void report({
  async subclass() {
    let calls = 0;
    class Counting extends pg.Client {
      query(...args) {
        calls++;
        return super.query(...args);
      }
    }
    const pool = new pg.Pool({ ...given.home, Client: Counting });
    const client = await pool.connect();
    const [{ n }] = (await client.query(COUNT)).rows;
    client.release();
    await pool.end();
    return [n, calls, client instanceof Counting, client instanceof pg.Client];
  },
  async early() {
    const client = new pg.Client(given.home);
    const promised = client.query(COUNT);
    client.connect();
    const called = await new Promise((resolve) => client.query(COUNT, (_error, { rows }) => resolve(rows[0].n)));
    const again = await client.connect().catch(({ message }) => message);
    await new Promise((resolve) => client.end(resolve));
    return [(await promised).rows[0].n, called, again];
  },
  async endedEarly() {
    const client = new pg.Client(given.home);
    const outcomes = await Promise.allSettled([client.connect(), client.query(COUNT), client.end()]);
    return outcomes.map(({ status }) => status);
  },
  streams: () =>
    withClients(1, async (client) => {
      const cursor = client.query(new (require('pg-cursor'))('select id from o order by id'));
      const read = await cursor.read(10);
      await cursor.close();
      const streamed = await client.query(new (require('pg-query-stream'))('select id from o')).toArray();
      await client.query('begin');
      const copy = client.query(require('pg-copy-streams').from('copy o (id, tenant) from stdin'));
      await pipeline(Readable.from([`8\t${given.tenant}\n9\t${given.homeTenant}\n`]), copy);
      const [{ n }] = (await client.query(COUNT)).rows;
      await client.query('rollback');
      return [read.length, streamed.length, n];
    }),
  session: () =>
    withClients(2, async (one, other) => {
      const value = async (client, text) => (await client.query({ text, rowMode: 'array' })).rows[0][0];
      await one.query(`select pg_advisory_lock(1); create temp table t as select 5; set work_mem = '7MB'; listen news`);
      const heard = event(one, 'notification');
      await other.query(`notify news, 'hello'`);
      const setting = `select current_setting('work_mem') from o where tenant = ${given.tenant}`;
      return {
        locked: await value(other, 'select pg_try_advisory_lock(1)'),
        temporary: await value(one, 'table t'),
        settings: [await value(one, setting), await value(other, setting)],
        heard: (await heard)[0].payload,
      };
    }),
  lost: () =>
    withClients(2, async (one, other) => {
      const [{ pid }] = (await one.query('select pg_backend_pid() as pid')).rows;
      const same = pid === one.processID;
      const failed = event(one, 'error');
      await other.query('select pg_terminate_backend($1)', [pid]);
      await failed;
      return same;
    }),
  cancels: () =>
    withClients(2, async (one, other) => {
      const byPid = one.query(SLEEP).catch(({ code }) => code);
      await untilAsleep(other);
      await other.query('select pg_cancel_backend($1)', [one.processID]);
      await byPid;
      const query = one.query(new pg.Query(SLEEP));
      const failed = event(query, 'error');
      await untilAsleep(other);
      new pg.Client(given.home).cancel(one, query);
      return [await byPid, (await failed)[0].code];
    }),
  async knex() {
    const db = knexOf(12);
    let begun = 0;
    const work = async (trx) => {
      const rows = await trx('o');
      begun++;
      await until(() => begun === 12);
      return rows.length;
    };
    const counts = await Promise.all(Array.from({ length: 12 }, () => db.transaction(work)));
    const probes = await db('pg_stat_activity').where({ application_name: 'pgyard probe' });
    const timedOut = await db
      .raw(SLEEP)
      .timeout(100, { cancel: true })
      .catch(({ name }) => name);
    await db.destroy();
    return { counts: [...new Set(counts)], probes: probes.length, timedOut };
  },
  async types() {
    const copy = require(given.copy);
    const client = await connected({}, copy.Client);
    client.setTypeParser(20, BigInt);
    const [{ count }] = (await client.query('select count(*) from o')).rows;
    const error = await client.query('select 1 / 0').catch((thrown) => thrown);
    await client.end();
    return [typeof count, error instanceof copy.DatabaseError];
  },
  async ownPool() {
    const { Pool } = require('../../../dist/router');
    const pools = [new Pool(given.home), new Pool({ ...given.home, sharding: true })];
    const counts = await Promise.all(pools.map(async (pool) => (await pool.query(COUNT)).rows[0].n));
    await Promise.all(pools.map((pool) => pool.end()));
    return counts;
  },
  idle: async () =>
    (await new pg.Pool({ ...given.home, allowExitOnIdle: true, idleTimeoutMillis: 0 }).query(COUNT)).rows[0].n,
  password: () => once('select 1', { password: 'wrong' }),
  missing: () => once('select 1', { database: 'missing' }),
  otherShard: () => once('select 1', given.other),
  stream: () => once('select 1', { stream: () => new (class extends Socket {})() }),
  replication: () => once('select 1', { replication: 'database' }),
  unsharded: () => once('select current_database() as name', { database: 'template1' }),
});
