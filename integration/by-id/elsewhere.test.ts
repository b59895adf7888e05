import { move } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { around, Site } from '../moves/site';
import { withClient, withReplayPaused } from '../support/yard';

// Copies of a row that are not the row: on the shards of a move, and on a replica that is behind.

const ROWS = 6;
const LAYOUT = {
  schema: 'create table doc (id int primary key, tenant int not null, n int not null default 0)',
  tables: { doc: { key: 'tenant' } },
};
const IDS = Array.from({ length: ROWS }, (_, index) => index + 1);
const STEPS = ['copy', 'catch-up', 'compare', 'cut-over', 'clean'];

let cluster, site: Site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: { replicas: 1 }, b: {}, c: {} } });
});
afterEach(() => site?.close());
afterAll(() => cluster?.stop());

test('each row is read and changed once at every step of a move', async () => {
  site = await Site.create(cluster, { ...LAYOUT, shards: ['a', 'b', 'c'] });
  const pool = site.pool();
  await pool.query(`insert into doc values ${IDS.map((id) => `(${id}, ${id})`)}`);
  const { shards: owners } = await pool.explain('select from doc where tenant = 1');
  const target = owners[0] === 'c' ? 'b' : 'c';
  const seen = [];
  let rounds = 0;
  const round = async () => {
    // The second pool has seen nothing, so it tries its transaction's shard: the target, which has copies.
    for (const [db, isInTransaction] of [[pool], [site.pool(), true]] as const) {
      rounds++;
      await withClient(db, async (client) => {
        if (isInTransaction) await client.query('begin');
        for (const id of IDS) {
          if (isInTransaction) await client.query({ text: 'select', route: { shard: target } });
          const { rowCount } = await client.query('update doc set n = n + 1 where id = $1', [id]);
          const { rows } = await client.query('select n from doc where id = $1', [id]);
          const { count } = (await client.query('select count(*)::int from doc where id = $1', [id])).rows[0];
          if (rowCount !== 1 || count !== 1 || rows.length !== 1 || rows[0].n !== rounds)
            seen.push({ rounds, id, rowCount, rows, count });
        }
        if (isInTransaction) await client.query('commit');
      });
    }
  };
  await move(around(1), target, site.options(Object.fromEntries(STEPS.map((step) => [step, round]))));
  await round();
  expect({ seen, rounds }).toEqual({ seen: [], rounds: 2 * (STEPS.length + 1) });
  expect((await pool.query('select sum(n)::int from doc')).rows).toEqual([{ sum: rounds * ROWS }]);
});

test("a replica that still has a row which has left does not hide the reader's own write to it", async () => {
  site = await Site.create(cluster, { ...LAYOUT, shards: ['a', 'b'] });
  const [pool, other] = [site.pool({ catchUpMs: 20, maxLagMs: 60_000 }), site.pool()];
  const ownerOf = async (id) => (await pool.explain('select from doc where tenant = $1', [id])).shards[0];
  const owners = await Promise.all(IDS.map(ownerOf));
  const [onA, onB] = ['a', 'b'].map((shard) => IDS[owners.indexOf(shard)]);
  await other.query('insert into doc values (1, $1)', [onA]);
  await cluster.caughtUp();
  const read = async () => (await pool.query('select n, pg_is_in_recovery() as replica from doc where id = 1')).rows;
  await waitFor(async () => (await read())[0]?.replica, 'a read on the replica');
  await withReplayPaused([cluster.node('a1')], async () => {
    await other.query('update doc set tenant = $1 where id = 1', [onB]);
    await pool.query('update doc set n = 1 where tenant = $1', [onB]);
    expect(await read()).toEqual([{ n: 1, replica: false }]);
  });
});
