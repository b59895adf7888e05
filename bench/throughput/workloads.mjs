import { randomInt } from 'node:crypto';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { from as copyFrom } from 'pg-copy-streams';

import { startPgBouncer, startPgpool } from './proxies.mjs';
import { ACCOUNTS, BY_ID, CONNECTIONS, SHARDS } from './stage.mjs';

export const POINT_READ = 'SELECT id, balance, name FROM account WHERE id = $1';
export const WRITE = 'UPDATE account SET balance = balance + 1 WHERE id = $1';
const anyId = () => randomInt(ACCOUNTS) + 1;
const each = (pools, operation) =>
  Object.fromEntries(Object.entries(pools).map(([name, pool]) => [name, () => operation(pool, name)]));

/** The options with which to connect to each proxy that is installed. */
async function proxyOptions(stage, behindBouncer) {
  if (!stage.proxies) return [];
  const started = {
    PgBouncer: await startPgBouncer(behindBouncer, CONNECTIONS),
    'Pgpool-II': await startPgpool(stage.primary, stage.replica, CONNECTIONS),
  };
  return Object.entries(started).flatMap(([name, proxy]) =>
    proxy ? [[name, stage.keep(proxy, proxy.stop).options]] : [],
  );
}

async function proxies(stage, behindBouncer, open = (options) => stage.plain({ options })) {
  return Object.fromEntries((await proxyOptions(stage, behindBouncer)).map(([name, options]) => [name, open(options)]));
}

/** One pg.Pool for each shard, and the key's owner looked up by hand. */
function byHand(stage) {
  const pools = Object.fromEntries(SHARDS.map((name) => [name, stage.plain(stage.cluster.node(name))]));
  const of = (id) => pools[stage.map.ownerOf(BY_ID, 'integer', id)];
  return { all: Object.values(pools), of, query: (text, values) => of(values[0]).query(text, values) };
}

async function transfer(pool, id) {
  const client = await pool.connect();
  await client.query('BEGIN');
  await client.query('UPDATE account SET balance = balance + $2 WHERE id = $1', [id, 5]);
  await client.query('SELECT balance FROM account WHERE id = $1', [id]);
  await client.query('UPDATE recent SET balance = balance + $2 WHERE id = $1', [id, 5]);
  await client.query('INSERT INTO history VALUES ($1, $2, now())', [id, 5]);
  await client.query('COMMIT');
  client.release();
}

const EVENTS = Array.from(
  { length: 64_000 },
  (_, n) => `${(n * 7919) % ACCOUNTS}\t2024-05-06 07:08:09+00\t${n % 1000}.25\tnote number ${n}\n`,
);
const chunksByCount = new Map();

export function copyRows(client, count) {
  const chunk = (_, index) => Buffer.from(EVENTS.slice(index * 1000, Math.min(count, index * 1000 + 1000)).join(''));
  if (!chunksByCount.has(count)) chunksByCount.set(count, Array.from({ length: Math.ceil(count / 1000) }, chunk));
  return pipeline(Readable.from(chunksByCount.get(count)), client.query(copyFrom('COPY event FROM STDIN')));
}

function scatter(text, merge) {
  return (stage) => {
    const { all } = byHand(stage);
    const pool = stage.sharded();
    return {
      'Promise.all': async () =>
        merge((await Promise.all(all.map((one) => one.query(text)))).flatMap(({ rows }) => rows)),
      pgyard: () => pool.query(text),
    };
  };
}

/**
 * Each gives its contenders by name, the baseline first: an operation, which is told the number of callers and may have a
 * `reset` to run before each round. `note` adds a remark to a contender's row.
 */
export const workloads = {
  async 'point reads'(stage) {
    const pools = {
      'pg.Pool': stage.plain(stage.replica),
      pgyard: stage.withReplica(),
      multiplex: stage.withReplica({ multiplex: true }),
    };
    return each({ ...pools, ...(await proxies(stage, stage.replica)) }, (pool) => pool.query(POINT_READ, [anyId()]));
  },

  'keyed reads'(stage) {
    const pools = { 'pg.Pool': byHand(stage), pgyard: stage.sharded(), multiplex: stage.sharded({ multiplex: true }) };
    return each(pools, (pool) => pool.query(POINT_READ, [anyId()]));
  },

  async '90/10 mix'(stage, note) {
    const [writer, reader] = [stage.plain(stage.primary), stage.plain(stage.replica)];
    const split = { query: (text, values) => (text === WRITE ? writer : reader).query(text, values) };
    const read = `SELECT id, balance, current_setting('in_hot_standby')::bool AS replica FROM account WHERE id = $1`;
    const pools = {
      'two pg.Pools': split,
      pgyard: stage.withReplica(),
      multiplex: stage.withReplica({ multiplex: true }),
      ...(await proxies(stage, stage.primary)),
    };
    const counts = Object.fromEntries(Object.keys(pools).map((name) => [name, { reads: 0, onReplica: 0 }]));
    for (const [name, count] of Object.entries(counts))
      note(name, () => `${Math.round((100 * count.onReplica) / count.reads)}% of reads on the replica`);
    return each(pools, async (pool, name) => {
      if (randomInt(10) === 0) return pool.query(WRITE, [anyId()]);
      const { replica } = (await pool.query(read, [anyId()])).rows[0];
      counts[name].reads++;
      counts[name].onReplica += Number(replica);
      return undefined;
    });
  },

  async 'transaction with replicas'(stage) {
    const pools = { 'pg.Pool': stage.plain(stage.primary), pgyard: stage.withReplica() };
    return each({ ...pools, ...(await proxies(stage, stage.primary)) }, (pool) => transfer(pool, anyId()));
  },

  'transaction on a shard'(stage) {
    const [hand, pool] = [byHand(stage), stage.sharded()];
    return { 'pg.Pool': (_callers, id = anyId()) => transfer(hand.of(id), id), pgyard: () => transfer(pool, anyId()) };
  },

  async 'Knex reads'(stage) {
    const [{ default: knex }, { KnexClient }] = await Promise.all([import('knex'), import('../../dist/knex/index.js')]);
    const open = (config) => {
      const db = knex({ pool: { min: 0, max: CONNECTIONS }, ...config });
      return stage.keep(db, () => db.destroy());
    };
    const routed = { client: KnexClient, connection: { ...stage.primary.options, replicas: [stage.replica.options] } };
    const clients = {
      "Knex's pg": open({ client: 'pg', connection: { ...stage.replica.options } }),
      pgyard: open(routed),
      ...(await proxies(stage, stage.replica, (connection) => open({ client: 'pg', connection }))),
    };
    return each(clients, (db) => db('account').select('id', 'balance', 'name').where({ id: anyId() }));
  },

  async 'changing literals'(stage) {
    const pools = { 'pg.Pool': stage.plain(stage.replica), pgyard: stage.withReplica() };
    return each({ ...pools, ...(await proxies(stage, stage.replica)) }, (pool) =>
      pool.query(POINT_READ.replace('$1', anyId())),
    );
  },

  'scatter top-10': scatter('SELECT id, balance FROM account ORDER BY id DESC LIMIT 10', (rows) =>
    rows.sort((a, b) => b.id - a.id).slice(0, 10),
  ),

  'scatter GROUP BY': scatter('SELECT branch, count(*), sum(balance) FROM recent GROUP BY branch', (rows) => {
    const groups = new Map();
    for (const { branch, count, sum } of rows) {
      const group = groups.get(branch) ?? { count: 0n, sum: 0n };
      groups.set(branch, { count: group.count + BigInt(count), sum: group.sum + BigInt(sum) });
    }
    return groups;
  }),

  // The callers share 64,000 rows, so with more of them each COPY is smaller, and its commit counts for more.
  async 'bulk load'(stage) {
    // A shard's own server, since the replica of `one` would take half of the machine.
    const single = stage.cluster.node('d');
    await single.query('CREATE SCHEMA IF NOT EXISTS whole; CREATE TABLE whole.event (LIKE public.event INCLUDING ALL)');
    const whole = { options: { ...single.options, options: '-c search_path=whole' } };
    const pools = { 'one server': stage.plain(whole), pgyard: stage.sharded() };
    const empty = (name) => stage.cluster.node(name).query(`TRUNCATE event${name === 'd' ? ', whole.event' : ''}`);
    const load = (pool) => async (callers) => {
      const client = await pool.connect();
      await copyRows(client, Math.ceil(EVENTS.length / callers));
      client.release();
    };
    const reset = () => Promise.all(SHARDS.map(empty));
    return Object.fromEntries(
      Object.entries(pools).map(([name, pool]) => [name, Object.assign(load(pool), { reset })]),
    );
  },
};
