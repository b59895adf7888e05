import { waitFor } from '@pgyard/sandbox';
import { outcomeOf } from '../support/twins';
import { withClient } from '../support/yard';
import { onEach, useDocs } from './by-id';

const { twins, tenant, received, warmPool, moveRow } = useDocs();
const RAISE = 'update doc set n = n + 1 where id = $1';
const ALL = 'select id, n, token, (select sum(qty) from line l where l.tenant = d.tenant) from doc d order by id';

const WRITES = [
  `${RAISE} returning id, n`,
  `${RAISE} and n < 0`,
  `update doc set token = 'new' || id where id = $1 returning token`,
  'update line l set qty = qty + 1 from doc d where d.id = $1 and l.tenant = d.tenant',
  'update doc set n = n + 1 where id in ($1, 3, 7, 98)',
  'update doc set n = 1 / (id - 3) where id in ($1, 3)',
  `update doc set n = n + $1 where email in ('user2@X', 'USER8@x')`,
  'update doc set nothing = 1 where id = $1',
  'delete from doc where id = $1 returning *',
  'delete from doc where id = any(array[$1::int, 4, 5])',
];

test.each([
  ['a new pool', () => twins.pool(), false],
  ['a pool that has seen the rows', warmPool, false],
  ['a pool that saw them elsewhere', () => warmPool().then((pool) => moveRow(2, 'd').then(() => pool)), false],
  ['a transaction on another shard', () => twins.pool(), true],
])('writes from %s do what they do on one server', async (_name, makePool, inTransaction) => {
  const pool = await makePool();
  const run = (db, text, id) =>
    withClient(db, async (client) => {
      if (inTransaction) await client.query(`begin; select from line where tenant = ${tenant('c')}`);
      const outcome = await outcomeOf(client, text, [id]);
      if (inTransaction) await client.query('commit');
      return [text, id, outcome];
    });
  for (const text of WRITES)
    for (const id of [99, 2]) expect(await run(pool, text, id)).toEqual(await run(twins.plain, text, id));
  expect(await outcomeOf(pool, ALL)).toEqual(await outcomeOf(twins.plain, ALL));
});

describe('a write of one row has no transaction', () => {
  test('and is one statement if the row was seen lately', async () => {
    const pool = await warmPool();
    expect(await received(() => pool.query(RAISE, [2]))).toEqual(['b update']);
  });

  test('when the row was never seen', async () => {
    const pool = twins.pool();
    expect(await received(() => pool.query(RAISE, [2]))).toEqual([...onEach('select'), 'b update'].sort());
  });

  test('when the guess was wrong', async () => {
    const pool = await warmPool();
    await moveRow(2, 'd');
    expect(await received(() => pool.query(RAISE, [2]))).toEqual([...onEach('select'), 'b update', 'd update'].sort());
  });

  test('and asks no other shard when its conditions pass the row over', async () => {
    const pool = await warmPool();
    expect(await received(() => pool.query(`${RAISE} and n < 0`, [2]))).toEqual(['b select', 'b update']);
  });
});

test('a write of several rows is undone as a whole if it fails after a wrong guess', async () => {
  const pool = await warmPool();
  await moveRow(6, 'd');
  expect(await outcomeOf(pool, 'update doc set n = 4 / (id - 6) where id in (2, 6)')).toMatchObject({ code: '22012' });
  expect(await outcomeOf(pool, ALL)).toEqual(await outcomeOf(twins.plain, ALL));
});

test('a transaction that searched every shard commits in one phase', async () => {
  await withClient(twins.pool(), async (client) => {
    await client.query('begin');
    await client.query(RAISE, [2]);
    expect((await received(() => client.query('commit'))).join()).not.toContain('prepare');
  });
});

test.each([
  ['a statement trigger', 'update audited set n = 1 where id = $1'],
  ['a volatile function', 'update doc set n = 1 where loud() and id = $1'],
])('%s runs on one shard, even after a wrong guess', async (_name, text) => {
  const pool = await warmPool();
  const other = twins.pool();
  for (const table of ['doc', 'audited']) {
    await other.query(`delete from ${table} where id in (2, 4, 8)`);
    await other.query(`insert into ${table} (id, tenant) values (2, $1)`, [tenant('d')]);
  }
  await withClient(pool, async (client) => {
    const notices = [];
    client.on('notice', ({ message }) => notices.push(message));
    const sent = await received(() => client.query(text, [2]));
    expect([sent.filter((line) => line.endsWith('update')), notices]).toEqual([['d update'], ['fired']]);
  });
});

describe('a row that is given to another shard meanwhile', () => {
  const waiting = `select from pg_stat_activity where wait_event_type = 'Lock'`;
  const someoneWaits = () => waitFor(async () => (await twins.plain.query(waiting)).rowCount > 0, 'a lock wait');
  const counts = async () => (await twins.onEachShard('select n from doc where id = 2')).flat();
  const on = (shard: string) => twins.cluster.node(shard);

  test('is updated once, although a slow shard is asked after it has arrived', async () => {
    const pool = twins.pool();
    await pool.query(RAISE, [99]);
    const slow = await twins.pool().connect();
    await slow.query('begin');
    await slow.query({ text: 'lock doc', route: { shard: 'd' } });
    const raising = pool.query(RAISE, [2]);
    await someoneWaits();
    const { rows } = await on('b').query('delete from doc where id = 2 returning n');
    await slow.query({ text: `insert into doc values (2, ${tenant('d')}, null, ${rows[0].n})`, route: { shard: 'd' } });
    await slow.query('commit');
    slow.release();
    expect([(await raising).rowCount, await counts()]).toEqual([1, [{ n: 1 }]]);
  });

  test('is followed if it leaves while the write waits for it', async () => {
    const pool = twins.pool();
    const mover = await twins.pool().connect();
    await mover.query('begin');
    await mover.query('delete from doc where id = 2 and tenant = $1', [tenant('b')]);
    const raising = pool.query(RAISE, [2]);
    await someoneWaits();
    await on('d').query(`insert into doc values (2, ${tenant('d')})`);
    await mover.query('commit');
    mover.release();
    expect([(await raising).rowCount, await counts()]).toEqual([1, [{ n: 1 }]]);
  });
});
