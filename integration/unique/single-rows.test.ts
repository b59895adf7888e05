import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import { useTwins } from '../support/twins';
import { sharded, tenantOn, withClient } from '../support/yard';

const twins = useTwins(
  `create table member (k int, email varchar(5) unique, token uuid unique, n int check (n > 0));
   create table person (id serial primary key, email text unique)`,
  [sharded('member', 'k'), sharded('person', 'id')],
);
const INSERT = 'insert into member (k, email, n) values ($1, $2, $3)';
const TICKETS = `from pg_locks where classid = x'70680003'::int`;
const TOKEN = 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11';
let A: number, B: number, C: number;
let direct: pg.Client;
beforeAll(() => void ([A, B, C] = ['a', 'b', 'c'].map((shard) => tenantOn(twins.map, shard))));
beforeEach(async () => {
  await twins.onEachShard('truncate member, person, pgyard.claim');
  await (direct = new pg.Client(twins.cluster.node('b').options)).connect();
});
afterEach(() => direct.end());

const codeOf = (db, sql: string, values?: unknown[]) =>
  db.query(sql, values).then(
    () => 'done',
    ({ code }) => code,
  );
const count = async (sql: string) => (await twins.onEachShard(sql)).flat().length;
const claimedAhead = () => count(`select from pgyard.claim, unnest(holders) h where split_part(h, ':', 3) like 't%'`);
const waiting = (wanted: number) =>
  waitFor(async () => (await count('select from pg_locks where not granted')) >= wanted, 'a wait');

/** A pool learns of an index from the first row that it checks. */
async function practisedPool(config = {}) {
  const pool = twins.pool(config);
  await pool.query('insert into member values ($1, left(random()::text, 5), gen_random_uuid())', [A]);
  return pool;
}

describe('an INSERT of one row, whose values are claimed before it commits', () => {
  it('takes each of its values, however they are written', async () => {
    const pool = await practisedPool();
    await pool.query(`insert into member values (${A}, 'é "\\', '${TOKEN}'); -- the end`);
    await pool.query(INSERT, [B, 7, 1]);
    await pool.query(INSERT, [B, null, 1]);
    expect(await claimedAhead()).toBe(3);
    expect(await codeOf(pool, INSERT, [C, 'é "\\', 1])).toBe('23505');
    expect(await codeOf(pool, INSERT, [C, '7', 1])).toBe('23505');
    expect(await codeOf(pool, `insert into member values ($1, 'new', $2)`, [C, TOKEN.toLowerCase()])).toBe('23505');
    expect(await codeOf(pool, INSERT, [B, 'new', 1])).toBe('done');
  });

  it('may have its shard key drawn', async () => {
    const pool = twins.pool();
    const insert = (email: string) => codeOf(pool, 'insert into person (email) values ($1)', [email]);
    for (let n = 0; n < 10; n++) expect([await insert(`p${n}`), await insert(`p${n}`)]).toEqual(['done', '23505']);
    await waitFor(async () => (await claimedAhead()) === 9, 'all but the first to have been claimed ahead');
  });

  it('is checked by the value that the server makes of its text', async () => {
    const pool = await practisedPool();
    expect(await codeOf(pool, INSERT, [A, 'abcde  ', 1])).toBe('done');
    expect(await codeOf(pool, INSERT, [B, 'abcde', 1])).toBe('23505');
    expect(await codeOf(pool, INSERT, [B, 'abcde ', 1])).toBe('23505');
  });

  it('leaves its value free when it fails, or its row is deleted', async () => {
    const [pool, rival] = [await practisedPool(), await practisedPool({ lock_timeout: 1000 })];
    await withClient(pool, async (client) => {
      expect(await codeOf(client, INSERT, [B, 'x', -1])).toBe('23514');
      expect(await codeOf(rival, INSERT, [C, 'x', 1])).toBe('done');
      await client.query(INSERT, [B, 'y', 1]);
      await client.query(`delete from member where email = 'y'`);
      expect(await codeOf(rival, INSERT, [C, 'y', 1])).toBe('done');
    });
  });

  it.each([
    [1, ['done', '23505']],
    [-1, ['23514', 'done']],
  ])('is waited for while it is on its way (%d)', async (n, expected) => {
    const [pool, rival] = [await practisedPool(), await practisedPool()];
    await direct.query('begin; lock member in share mode');
    const first = codeOf(pool, INSERT, [B, 'x', n]);
    await waiting(1);
    const second = codeOf(rival, INSERT, [C, 'x', 1]);
    await waiting(2);
    await direct.query('commit');
    expect(await Promise.all([first, second])).toEqual(expected);
  });

  it.each([
    ['is stored', 'done', 1],
    ['is cancelled', '57014', 0],
  ])('stays uncommitted until its claim %s', async (_, expected, rows) => {
    const pool = await practisedPool({ statement_timeout: rows ? 0 : 1500 });
    const lockers = twins.cluster.shards.map(({ primary }) => new pg.Client(primary.options));
    const notices = [];
    await withClient(pool, async (client) => {
      client.on('notice', (notice) => notices.push(notice));
      await Promise.all(lockers.map((locker) => locker.connect().then(() => locker.query('begin; lock pgyard.claim'))));
      const inserting = codeOf(client, INSERT, [B, 'x', 1]);
      const isWritten = `select from pg_locks where relation = 'member'::regclass and mode = 'RowExclusiveLock'`;
      await waitFor(async () => (await direct.query(isWritten)).rowCount === 1, 'the row to be written');
      expect((await direct.query('select from member')).rowCount).toBe(0);
      if (!rows) await inserting;
      await Promise.all(lockers.map((locker) => locker.end()));
      expect(await inserting).toBe(expected);
      expect((await client.query('select from member where k = $1', [B])).rowCount).toBe(rows);
    }).finally(() => Promise.all(lockers.map((locker) => locker.end())));
    expect(notices).toEqual([]);
  });

  it('does not rely on a claim whose lock has been lost unseen', async () => {
    const clients: pg.Client[] = [];
    class Client extends pg.Client {
      constructor(config) {
        super(config);
        clients.push(this);
      }
    }
    const [pool, rival] = [await practisedPool({ max: 1, Client }), await practisedPool()];
    await pool.query(INSERT, [B, 'w', 1]);
    const [{ pid, objid }] = (await direct.query(`select pid, objid ${TICKETS}`)).rows;
    // Containers number their processes alike.
    const holder = clients.find((client) => client['processID'] === pid && client.port === direct.port);
    const unlock = `select pg_advisory_unlock(x'70680003'::int, ${objid}) as released`;
    expect((await holder.query(unlock)).rows).toEqual([{ released: true }]);

    await direct.query('begin; lock member in share mode');
    const first = codeOf(pool, INSERT, [B, 'x', 1]);
    await waiting(1);
    expect(await codeOf(rival, INSERT, [C, 'x', 1])).toBe('done');
    await direct.query('commit');
    expect(await first).toBe('23505');
  });

  it('leaves no lock on a connection that lies idle', async () => {
    const pool = await practisedPool();
    await pool.query(INSERT, [B, 'x', 1]);
    const tickets = () => count(`select ${TICKETS}`);
    expect(await tickets()).toBe(1);
    await waitFor(async () => (await tickets()) === 0, 'the lock to go');
  });
});

test('a deadlock is found when the writer of a value has waited long for its rival', async () => {
  await twins.pool().query(INSERT, [B, 'row', 1]);
  const touch = (client) => codeOf(client, 'update member set n = 2 where k = $1', [B]);
  await withClient(twins.pool(), (one) =>
    withClient(twins.pool(), async (other) => {
      await Promise.all([one.query('begin'), other.query('begin')]);
      await touch(other);
      await one.query(INSERT, [B, 'x', 1]);
      const blocked = touch(one);
      // The server has looked for a deadlock, and will not look again in this wait.
      const isLong = `select from pg_locks where waitstart < now() - interval '1.2 s'`;
      await waitFor(async () => (await count(isLong)) > 0, 'a long wait');
      expect(await codeOf(other, INSERT, [C, 'x', 1])).toBe('40P01');
      await other.query('rollback');
      expect(await blocked).toBe('done');
      await one.query('rollback');
    }),
  );
});
