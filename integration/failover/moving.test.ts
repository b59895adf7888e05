import { parseAddress } from '@pgyard/admin';
import { abort, move, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { updateMap } from '@pgyard/shard-map';
import { setTimeout as sleep } from 'node:timers/promises';

import { around, peerOf, Site } from '../moves/site';
import { tenantOn } from '../support/yard';

// The tests follow each other on one cluster. Each shard has one synchronous standby, and so one failover.

const SHARDS = ['a', 'b', 'c'];
const INSERT = 'INSERT INTO item VALUES ($1, $2)';
const primaries = { a: 'a', b: 'b', c: 'c' };
const acknowledged = new Set<number>();
const unknown = new Set<number>();
let cluster, site, pool, tenants;
let lastId = 0;

beforeAll(async () => {
  cluster = await startCluster({ shards: Object.fromEntries(SHARDS.map((name) => [name, { replicas: 1 }])) });
  site = await Site.create(cluster, {
    schema: 'CREATE TABLE item (tenant int, id int, PRIMARY KEY (tenant, id))',
    tables: { item: { key: 'tenant' } },
    shards: SHARDS,
  });
  const map = await site.map();
  const shards = map.shards.map((shard) => ({
    ...shard,
    peers: { ...shard.peers, [shard.replicas[0]]: peerOf(cluster.node(`${shard.name}1`)) },
  }));
  await updateMap(site.plain('a'), map.next({ shards }));
  for (const name of SHARDS) await cluster.node(name).configure({ synchronous_standby_names: `${name}1` });
  tenants = Object.fromEntries(SHARDS.map((name) => [name, tenantOn(map, name)]));
  pool = site.pool({ replicas: [site.url('a1')], nodeWaitMs: 40_000 });
}, 120_000);
afterAll(async () => {
  await site?.close();
  await cluster?.stop();
});

const options = (hooks = {}) => ({
  ...site.options(hooks),
  source: { kind: 'url', address: parseAddress(site.url(primaries.a), {}) },
});
const holds = async (node, sql, values = []) => (await site.on(node, sql, values)).length > 0;

async function write(tenant) {
  const id = ++lastId;
  try {
    await pool.query(INSERT, [tenant, id]);
    acknowledged.add(id);
  } catch (error) {
    if (error.code === 'PGYARD_OUTCOME_UNKNOWN') unknown.add(id);
  }
}

async function failOver(shard) {
  await cluster.node(shard).kill();
  await cluster.node(`${shard}1`).promote();
  primaries[shard] = `${shard}1`;
}

/** Runs `work` under writes to every shard. Afterwards `owner` has the tenant, and each write is there once. */
async function underWrites(tenant, owner, work) {
  let isOver = false;
  const writers = Object.values(tenants).map(async (key) => {
    for (; !isOver; await sleep(20)) await write(key);
  });
  try {
    await write(tenant);
    await work();
  } finally {
    isOver = true;
    await Promise.all(writers);
  }
  await write(tenant);
  expect(await holds(primaries[owner], 'SELECT FROM item WHERE id = $1', [lastId])).toBe(true);
  const nodes = Object.values(primaries);
  const ids = (await Promise.all(nodes.map((node) => site.on(node, 'SELECT id FROM item')))).flat().map(({ id }) => id);
  expect(ids.filter((id) => !unknown.has(id)).sort()).toEqual([...acknowledged].sort());
  await verify(options());
  for (const node of nodes) {
    expect(await site.on(node, `SELECT slot_name FROM pg_replication_slots WHERE slot_type = 'logical'`)).toEqual([]);
  }
}

test('a source that would take the subscription for a synchronous standby is refused', async () => {
  await cluster.node('c').configure({ synchronous_standby_names: 'ANY 1 (c1, *)' });
  try {
    await expect(move(around(tenants.c), 'b', options())).rejects.toMatchObject({
      code: 'PGYARD_SERVER_SETTING',
      message: expect.stringContaining('synchronous_standby_names'),
    });
  } finally {
    await cluster.node('c').configure({ synchronous_standby_names: 'c1' });
  }
});

test(
  'a move goes on when its source, the home shard, fails over in mid-copy',
  () => underWrites(tenants.a, 'b', () => move(around(tenants.a), 'b', options({ copy: () => failOver('a') }))),
  120_000,
);

test(
  'abort cleans up when the target fails over in mid-copy',
  () =>
    underWrites(tenants.b, 'b', async () => {
      const copy = async () => {
        await failOver('c');
        throw new Error('interrupted');
      };
      await expect(move(around(tenants.b), 'c', options({ copy }))).rejects.toThrow('interrupted');
      await abort(options());
    }),
  120_000,
);

test(
  'a second run copies again what a target that failed over had confirmed and lost',
  () =>
    underWrites(tenants.c, 'b', async () => {
      const loseChanges = async () => {
        await cluster.node('b1').kill();
        const [{ lsn }] = await write(tenants.c).then(() => site.on('c1', 'SELECT pg_current_wal_lsn() AS lsn'));
        const sql = `SELECT FROM pg_replication_slots WHERE slot_name LIKE 'pgyard_move%' AND confirmed_flush_lsn >= $1`;
        await waitFor(() => holds('c1', sql, [lsn]), 'the target to confirm the write');
        await cluster.node('b').kill();
        await cluster.node('b1').start();
        await cluster.node('b1').promote();
        primaries.b = 'b1';
        throw new Error('interrupted');
      };
      await expect(move(around(tenants.c), 'b', options({ 'catch-up': loseChanges }))).rejects.toThrow('interrupted');
      await move(around(tenants.c), 'b', options());
    }),
  120_000,
);
