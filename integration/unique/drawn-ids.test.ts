import { waitFor } from '@pgyard/sandbox';
import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import pg from 'pg';
import { useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins(
  // A row with n waits for an advisory lock before it reaches the index.
  `create table item (id serial primary key, k int, n int check (n is null or pg_advisory_xact_lock_shared(n) is not null))`,
  [sharded('item', 'k')],
);
const DRAW = 'insert into item (k) values ($1) returning id';
const SUPPLY = 'insert into item values ($1, $2)';
let B: number, C: number;
let direct: pg.Client;
let child: ChildProcess | undefined;
beforeAll(() => void ([B, C] = ['b', 'c'].map((shard) => tenantOn(twins.map, shard))));
beforeEach(async () => {
  await twins.pool().query('truncate item restart identity');
  await (direct = new pg.Client(twins.cluster.node('b').options)).connect();
});
afterEach(async () => {
  child?.kill('SIGKILL');
  await direct.end();
});

const codeOf = (db, sql: string, values?: unknown[]) =>
  db.query(sql, values).then(
    () => 'done',
    ({ code }) => code,
  );
const atHome = async (sql: string) => (await twins.cluster.node('a').query(sql)).rows;
const isAtHome = (sql: string, what: string) => waitFor(async () => (await atHome(sql)).length > 0, what);
const keys = async () => (await twins.onEachShard('select k from item')).flat().map(({ k }) => k);
const isBlocked = () =>
  waitFor(
    async () => (await direct.query('select from pg_locks where not granted')).rowCount === 1,
    'a blocked insert',
  );

/** Resolves once the supplier has looked for holds several times, or has not waited at all. */
async function startSupplying(pool, id: number, shard = 'c') {
  let isOver = false;
  const outcome = codeOf(pool, SUPPLY, [id, tenantOn(twins.map, shard)]).finally(() => (isOver = true));
  const hasWaited = `select from pg_stat_activity where backend_xid is not null and xact_start < now() - interval '0.3 s'`;
  await waitFor(async () => isOver || (await twins.cluster.node(shard).query(hasWaited)).rowCount === 1, 'a wait');
  return { outcome };
}

function startDrawer() {
  const config = { ...twins.cluster.node('a').options, sharding: true };
  const drawer = (child = fork(join(__dirname, 'drawer.cjs'), [JSON.stringify(config)]));
  return async (text: string, values?: unknown[]) => {
    drawer.send({ text, values });
    return (await once(drawer, 'message'))[0];
  };
}

describe('a statement that supplies an id which has been drawn', () => {
  it.each([
    ['another pool', 'commit', '23505'],
    ['another pool', 'rollback', 'done'],
    ['the same pool', 'commit', '23505'],
    ['the same pool', 'rollback', 'done'],
  ])('waits for the transaction in %s to %s', async (where, end, expected) => {
    const pool = twins.pool();
    await withClient(pool, async (client) => {
      await client.query('begin');
      const [{ id }] = (await client.query(DRAW, [B])).rows;
      const { outcome } = await startSupplying(where === 'the same pool' ? pool : twins.pool(), id);
      await client.query(end);
      expect(await outcome).toBe(expected);
    });
    expect(await keys()).toEqual([end === 'commit' ? B : C]);
  });

  it('waits for an INSERT outside a transaction', async () => {
    await direct.query('begin; lock item in share mode');
    const drawing = codeOf(twins.pool(), DRAW, [B]);
    await isBlocked();
    const { outcome } = await startSupplying(twins.pool(), 1);
    await direct.query('commit');
    expect([await drawing, await outcome]).toEqual(['done', '23505']);
  });

  it('waits for a transaction that has changed the schema', async () => {
    await withClient(twins.pool(), async (client) => {
      await client.query('begin; create view beside_item as select');
      const [{ id }] = (await client.query(DRAW, [B])).rows;
      const { outcome } = await startSupplying(twins.pool(), id);
      await client.query('commit');
      expect(await outcome).toBe('23505');
    });
  });

  it('has it at once if it was only drawn ahead, and the draw that comes to it fails', async () => {
    const [drawer, supplier] = [twins.pool(), twins.pool({ lock_timeout: 1000 })];
    await supplier.query('select from item');
    await drawer.query(DRAW, [B]);
    const [{ id }] = (await drawer.query(DRAW, [B])).rows;
    await supplier.query(SUPPLY, [id + 1, C]);
    await codeOf(drawer, DRAW, [B]);
    expect((await supplier.query('select count(*)::int from item where id + 0 = $1', [id + 1])).rows).toEqual([
      { count: 1 },
    ]);
  });

  it('does not wait for its own transaction, or for one that has other ids', async () => {
    const pool = twins.pool({ lock_timeout: 1000 });
    await withClient(pool, async (client) => {
      const [{ id: old }] = (await pool.query(DRAW, [B])).rows;
      await client.query('begin');
      const [{ id }] = (await client.query(DRAW, [B])).rows;
      await client.query('update item set k = $2 where id = $1', [id, C]);
      await pool.query('update item set k = $2 where id = $1', [old, C]);
      expect(await codeOf(client, SUPPLY, [id, B])).toBe('23505');
      await client.query('rollback');
    });
  });

  it('does not wait for a transaction that has failed', async () => {
    await withClient(twins.pool(), async (client) => {
      await client.query('begin');
      await client.query(DRAW, [B]);
      await codeOf(client, 'select 1 / 0');
      expect(await codeOf(twins.pool({ lock_timeout: 3000 }), SUPPLY, [1, C])).toBe('done');
      await client.query('rollback');
    });
  });

  it.each([
    ['select', '23505'],
    ['begin', '40P01'],
  ])('gives way if the drawer waits for its row, after %s', async (first, expected) => {
    await direct.query('begin; select pg_advisory_xact_lock(1)');
    const drawing = codeOf(twins.pool(), 'insert into item (k, n) values ($1, 1)', [B]);
    await isBlocked();
    await withClient(twins.pool(), async (client) => {
      await client.query(first);
      const { outcome } = await startSupplying(client, 1, 'b');
      await direct.query('commit');
      expect([await drawing, await outcome]).toEqual(['done', expected]);
      await client.query('rollback');
    });
  });

  it('gives up at its lock_timeout or statement_timeout', async () => {
    await withClient(twins.pool(), async (client) => {
      await client.query('begin');
      await client.query(DRAW, [B]);
      expect(await codeOf(twins.pool({ lock_timeout: 200 }), SUPPLY, [1, C])).toBe('55P03');
      expect(await codeOf(twins.pool({ statement_timeout: 200 }), SUPPLY, [1, C])).toBe('57014');
      await client.query('commit');
    });
  });

  it('gives 40001 if that transaction stays open, which can still commit', async () => {
    await withClient(twins.pool(), async (client) => {
      await client.query('begin');
      await client.query(DRAW, [B]);
      expect(await codeOf(twins.pool({ nodeWaitMs: 1000 }), SUPPLY, [1, C])).toBe('40001');
      await client.query('commit');
    });
    expect(await keys()).toEqual([B]);
  });

  it('takes it from a frozen router, whose commit then fails', async () => {
    const run = startDrawer();
    await run('begin');
    await run(DRAW, [B]);
    child.kill('SIGSTOP');
    expect(await codeOf(twins.pool(), SUPPLY, [1, C])).toBe('done');
    const committing = run('commit');
    child.kill('SIGCONT');
    expect(await committing).toEqual({ code: '40001' });
    expect(await keys()).toEqual([C]);
  });

  it('does not wait for other writers if its router died long ago', async () => {
    await atHome(
      `insert into pgyard.id_hold values (gen_random_uuid(), 'item_id_seq', '{[1,9]}', now() - interval '1 h')`,
    );
    await direct.query('begin; update item set k = k');
    expect(await codeOf(twins.pool({ lock_timeout: 2000 }), SUPPLY, [1, C])).toBe('done');
  });

  it('waits for the INSERT that a killed router has left on a server', async () => {
    await direct.query('begin; lock item in share mode');
    void startDrawer()(DRAW, [B]);
    await isBlocked();
    child.kill('SIGKILL');
    await isAtHome('select from pgyard.id_hold where expires < now()', 'the hold to expire');
    const { outcome } = await startSupplying(twins.pool(), 1);
    await direct.query('commit');
    expect(await outcome).toBe('23505');
    expect(await keys()).toEqual([B]);
  });
});

test('a frozen router commits the ids that nobody has asked for meanwhile', async () => {
  const run = startDrawer();
  await run('begin');
  await run(DRAW, [B]);
  child.kill('SIGSTOP');
  await isAtHome('select from pgyard.id_hold where expires < now()', 'the hold to expire');
  const committing = run('commit');
  child.kill('SIGCONT');
  expect(await committing).toEqual({ rows: [] });
  child.kill('SIGKILL');
  await atHome('delete from pgyard.id_hold');
});

test('pools that draw and pools that supply the next ids make no duplicate, and leave no hold', async () => {
  const pools = Array.from({ length: 4 }, () => twins.pool());
  const codes = new Set();
  let [latest, supplied] = [0, 0];
  const draw = async (pool) => {
    while (supplied < 150) {
      const [{ id }] = await pool.query(DRAW, [B]).then(
        ({ rows }) => rows,
        ({ code }) => (codes.add(code), [{ id: 0 }]),
      );
      latest = Math.max(latest, id);
    }
  };
  const supply = async (pool) => {
    for (; supplied < 150; supplied++)
      codes.add(await codeOf(pool, SUPPLY, [latest + 1 + (supplied % 40), supplied % 3 ? C : B]));
  };
  await Promise.all(pools.map((pool, at) => (at < 2 ? draw(pool) : supply(pool))));
  await Promise.all(pools.map((pool) => pool.end()));
  const ids = (await twins.onEachShard('select id from item')).flat().map(({ id }) => id);
  expect(new Set(ids).size).toBe(ids.length);
  expect([...codes].sort()).toEqual(['23505', 'done']);
  expect(await atHome('select from pgyard.id_hold')).toEqual([]);
});
