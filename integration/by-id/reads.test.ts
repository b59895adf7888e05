import Cursor from 'pg-cursor';
import { outcomeOf } from '../support/twins';
import { withClient } from '../support/yard';
import { onEach, useDocs } from './by-id';

const { twins, tenant, received, warmPool, moveRow } = useDocs();
const BY_ID = 'select * from doc where id = $1';

/** Each takes the id of a row. */
const READS = [
  BY_ID,
  `select n from doc where token = 't' || $1::int`,
  'SELECT "public"."doc"."id" FROM "public"."doc" WHERE ("public"."doc"."id" = $1 AND 1=1) LIMIT 1 OFFSET 0',
  'SELECT DISTINCT "distinctAlias"."i" FROM (SELECT d.id AS i FROM doc d LEFT JOIN line l ON l.tenant = d.tenant WHERE d.id = $1) "distinctAlias" ORDER BY 1 LIMIT 1',
  'select d.id, x.lines from doc d left join lateral (select json_agg(qty order by qty) as lines from line l where l.tenant = d.tenant) x on true where d.id = $1',
  'select l.qty, u.name from doc d join line l on l.tenant = d.tenant and l.doc = d.id join unit u on u.id = l.unit where d.id = $1 order by 1',
  'select * from doc where id = $1 and n > 0',
  'select * from doc where id = $1 for update',
  'select * from doc where id = $1 order by id limit 1 for share',
  'select count(*), max(token) from doc where id = $1',
  'select 1 / count(*) as one from doc where id = $1',
  'select count(*) from doc where id = $1 having count(*) = 0',
  'select exists (select from doc where id = $1)',
  'select (select token from doc where id = $1)',
  'select u.name, d.token from unit u left join doc d on d.id = $1',
  'select * from doc where id in ($1, 6) order by id desc',
  'select * from doc where id in ($1, 7) order by id desc limit 1',
  'select id, generate_series(1, 2) from doc where id in ($1, 6) order by 1, 2',
  'select d.id, l.qty from doc d left join line l using (tenant) where d.id in ($1, 6) order by 1, 2',
  'select sum(id) from doc where id in ($1, 6)',
  'select id, generate_series(1, 2) from doc where id in ($1, 7) order by 1, 2',
  'select sum(id) from doc where id in ($1, 7)',
];

async function differences(db, ids: number[]) {
  const found = [];
  for (const text of READS) {
    for (const id of ids) {
      const [actual, expected] = [await outcomeOf(await db(), text, [id]), await outcomeOf(twins.plain, text, [id])];
      if (JSON.stringify(actual) !== JSON.stringify(expected)) found.push({ text, id, actual, expected });
    }
  }
  return found;
}

describe('the answer is that of one server', () => {
  test('on a new pool, and for a row that is nowhere', async () => {
    const pool = twins.pool();
    expect(await differences(() => pool, [99, 2])).toEqual([]);
  });

  test('when the row is not where the pool saw it', async () => {
    const pool = twins.pool();
    const misled = () =>
      withClient(pool, async (client) => {
        await client.query('begin');
        await client.query('delete from doc where id in (2, 7)');
        await client.query('insert into doc (id, tenant) values (2, $1), (7, $1)', [tenant('d')]);
        await client.query('rollback');
        return pool;
      });
    expect(await differences(misled, [2, 4])).toEqual([]);
  });

  test('in a transaction that is on another shard', async () => {
    await withClient(twins.pool(), async (client) => {
      const begun = async () => {
        await client.query('rollback');
        await client.query(`begin; select from line where tenant = ${tenant('d')}`);
        return client;
      };
      expect(await differences(begun, [99, 2])).toEqual([]);
      await client.query('rollback');
    });
  });

  test('with arrays for rows, parsers of its own, a name or a cursor', async () => {
    const pool = await warmPool({ types: { getTypeParser: () => (text) => ({ text }) } });
    const config = { text: 'select id from doc where id = $1', values: [2], rowMode: 'array', name: 'one' };
    expect((await pool.query(config)).rows).toEqual([[{ text: '2' }]]);
    await moveRow(2, 'c');
    const read = await withClient(twins.pool(), (client) => client.query(new Cursor(BY_ID, [2])).read(10));
    expect(read).toMatchObject([{ id: 2, tenant: tenant('c') }]);
    expect((await pool.query(config)).rows).toEqual([[{ text: '2' }]]);
  });
});

describe('the servers receive', () => {
  test('one statement for a row that was seen lately, in any shape', async () => {
    const pool = await warmPool();
    const provable = READS.filter((text) => !/\|\||n > 0|having|7\)/.test(text));
    for (const text of provable)
      expect([text, await received(() => pool.query(text, [2]))]).toEqual([text, ['b select']]);
  });

  test.each([
    ['a read by key', () => `select * from doc where tenant = ${tenant('c')}`, 3],
    ['a read by key and id', () => `select n from doc where tenant = ${tenant('c')} and id = 3`, 3],
    ['a read by another id', () => `select id from doc where token = 't3'`, 3],
    ['a scatter without the key', () => 'select id from doc order by n limit 100', 3],
    ['a count by id', () => 'select count(*) from doc where id = 3', 3],
    ['an update', () => `update doc set n = 1 where id = 3`, 3],
    ['an insert', () => `insert into doc (id, tenant) values (20, ${tenant('c')})`, 20],
    ['an insert on two shards', () => `insert into doc values (20, ${tenant('c')}), (21, ${tenant('a')})`, 20],
    ['RETURNING', () => `insert into doc (id, tenant) values (19 + 1, ${tenant('c')}) returning id`, 20],
  ])('one statement after %s', async (_name, text, id) => {
    const pool = twins.pool();
    await pool.query(text());
    expect(await received(() => pool.query(BY_ID, [id]))).toEqual(['c select']);
  });

  test('one statement for literals, and with multiplex', async () => {
    const pool = await warmPool({ multiplex: true });
    for (const id of [2, 6, 2, 6, 2]) {
      expect(await received(() => pool.query(`select n from doc where id = ${id}`))).toEqual(['b select']);
      expect(await received(() => pool.query(BY_ID, [id]))).toEqual(['b select']);
    }
  });

  test('one statement each after a wrong guess, and then one in all', async () => {
    const pool = await warmPool();
    await moveRow(2, 'd');
    expect(await received(() => pool.query(BY_ID, [2]))).toEqual(onEach('select'));
    expect(await received(() => pool.query(BY_ID, [2]))).toEqual(['d select']);
  });

  test('a list only where its rows were seen', async () => {
    const pool = await warmPool();
    const read = () => pool.query('select * from doc where id = any($1) order by id', [[2, 3, 6]]);
    await read();
    expect(await received(read)).toEqual(['b select', 'c select']);
  });

  test("a row never seen on its transaction's shard first", async () => {
    await withClient(twins.pool(), async (client) => {
      await client.query(`begin; select from line where tenant = ${tenant('c')}`);
      const lock = () => client.query(`${BY_ID} for update`, [3]).then(() => client.query('commit'));
      expect(await received(lock)).toEqual(['c select']);
    });
  });
});

test('what a transaction has rolled back misleads no one', async () => {
  const pool = twins.pool();
  await withClient(pool, async (client) => {
    await client.query('begin; savepoint s');
    await client.query('update doc set tenant = $1 where id = 2 returning id', [tenant('d')]);
    expect((await client.query(BY_ID, [2])).rows).toMatchObject([{ tenant: tenant('d') }]);
    await client.query('rollback to s');
    expect((await client.query(BY_ID, [2])).rows).toMatchObject([{ tenant: tenant('b') }]);
    await client.query('rollback');
  });
});

test('routes mean the same whatever the pool remembers', async () => {
  const pool = await warmPool();
  const read = (route) => pool.query({ text: BY_ID, values: [2], route });
  expect((await read({ key: tenant('c') })).rows).toEqual([]);
  expect((await read({ partial: true })).missingShards).toEqual([]);
  await expect(read({ scatter: false })).rejects.toMatchObject({ code: 'PGYARD_SCATTER_FORBIDDEN' });
});

test('a row that row security hides stays hidden', async () => {
  const grant = `grant select (id, n), update (n) on doc to clerk;
    alter table doc enable row level security; create policy low on doc using (id < 3)`;
  await twins.plain.query('create role clerk');
  await twins.onEachShard(grant);
  await withClient(await warmPool(), async (client) => {
    await client.query('set role clerk');
    const counts = [];
    for (const text of ['select n from doc where id = $1', 'update doc set n = 1 where id = $1'])
      for (const id of [2, 3]) counts.push((await client.query(text, [id])).rowCount);
    for (const id of [2, 3])
      counts.push((await client.query('select count(*)::int from doc where id = $1', [id])).rows[0].count);
    expect(counts).toEqual([1, 0, 1, 0, 1, 0]);
  });
});

test('explain and the events say how a row is found', async () => {
  const pool = twins.pool();
  const found = [];
  pool.on('statement', ({ foundBy }) => found.push(foundBy));
  const usual = { kind: 'scatter', tier: 1, shards: ['a', 'b', 'c', 'd'] };
  expect(await pool.explain(BY_ID, [2])).toMatchObject({
    ...usual,
    byId: { column: 'public.doc.id', foundBy: 'every-shard' },
  });
  await pool.query(BY_ID, [2]);
  expect(await pool.explain(BY_ID, [2])).toMatchObject({ ...usual, byId: { foundBy: 'memory', shards: ['b'] } });
  expect(await pool.explain('delete from doc where id = 2')).toMatchObject({ kind: 'write', byId: { shards: ['b'] } });
  await withClient(pool, async (client) => {
    for (const text of ['begin', 'select from doc where id = 2', 'select from doc where id = 6', 'commit'])
      await client.query(text);
  });
  expect(found).toEqual(['every-shard', undefined, 'memory', 'transaction', undefined]);
});
