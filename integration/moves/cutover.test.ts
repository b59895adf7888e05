import { abort, move, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';

import { tenantOn } from '../support/yard';
import { around, Site } from './site';

// A trigger on the source holds up or fails its cutover commit, which comes after the target's.

const IN_DOUBT = { code: '55000', message: expect.stringContaining('interrupted in its cutover') };
const INSERT = 'INSERT INTO o (tenant, note) VALUES ($1, $2)';

let cluster, site, moving, onB;
beforeAll(async () => void (cluster = await startCluster({ shards: { a: {}, b: {} } })));
beforeEach(async () => {
  site = await Site.create(cluster, {
    schema: `CREATE TABLE o (id serial PRIMARY KEY, tenant int NOT NULL, note text, echo_to int);
      CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO o (tenant, note) VALUES (NEW.echo_to, ''echo''); RETURN NULL; END';
      CREATE TRIGGER echo AFTER INSERT ON o FOR EACH ROW WHEN (NEW.echo_to IS NOT NULL) EXECUTE FUNCTION echo()`,
    tables: { o: { key: 'tenant' } },
    shards: ['a', 'b'],
  });
  const map = await site.map();
  [moving, onB] = [tenantOn(map, 'a'), tenantOn(map, 'b')];
  await site.on('a', INSERT, [moving, 'first']);
});
afterEach(() => site.close());
afterAll(() => cluster?.stop());

const atSourceCommit = (statement) =>
  site.on(
    'a',
    `CREATE FUNCTION intrude() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${statement}; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER intrude AFTER UPDATE OF floor ON pgyard.fence INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION intrude()`,
  );
const notesOn = async (shard) =>
  (await site.on(shard, 'SELECT note FROM o WHERE tenant = $1 ORDER BY 1', [moving])).map(({ note }) => note);
const someoneWaits = (shard, event) =>
  waitFor(
    async () => (await site.on(shard, 'SELECT FROM pg_stat_activity WHERE wait_event = $1', [event])).length > 0,
    `a wait of the kind ${event}`,
    50_000,
  );

/** Starts a move, and resolves between the two commits. `finish` lets it go on. */
async function halfway(hooks = {}) {
  const holder = await site.plain('a').connect();
  await holder.query('SELECT pg_advisory_lock(7)');
  const hold = () => atSourceCommit('SET LOCAL lock_timeout = 0; PERFORM pg_advisory_xact_lock(7)');
  const moved = move(around(moving), 'b', site.options({ 'cut-over': hold, ...hooks }));
  const finish = () => {
    holder.release(true);
    return moved;
  };
  await Promise.race([moved, someoneWaits('a', 'advisory')]).catch(finish);
  return finish;
}

test('a target whose source never committed takes no write that undoing the batch would delete', async () => {
  const fail = () => atSourceCommit(`RAISE 'no commit'`);
  await expect(move(around(moving), 'b', site.options({ 'cut-over': fail }))).rejects.toThrow('no commit');
  const pool = site.pool();
  await pool.query(INSERT, [onB, 'own']);
  await pool.query(INSERT, [moving, 'second']);
  await expect(pool.query('INSERT INTO o (tenant, echo_to) VALUES ($1, $2)', [onB, moving])).rejects.toMatchObject(
    IN_DOUBT,
  );
  await expect(site.on('b', 'UPDATE o SET tenant = $1 WHERE tenant = $2', [moving, onB])).rejects.toMatchObject(
    IN_DOUBT,
  );
  await expect(site.on('b', 'DELETE FROM o WHERE tenant = $1', [moving])).rejects.toMatchObject(IN_DOUBT);

  await abort(site.options());
  expect([await notesOn('a'), await notesOn('b')]).toEqual([['first', 'second'], []]);
  await verify(site.options());
});

test('a write that reaches the target between the commits waits for the second, and is kept', async () => {
  const finish = await halfway();
  const written = site.on('b', INSERT, [moving, 'second']);
  await Promise.all([written, someoneWaits('b', 'PgSleep').finally(finish)]);
  expect([await notesOn('a'), await notesOn('b')]).toEqual([[], ['first', 'second']]);
});

test('routers write to a target that never heard of the commit of its source', async () => {
  const pool = site.pool();
  const finish = await halfway({
    async waiting(what) {
      expect(what).toContain('a server to come back');
      await expect(site.on('b', INSERT, [moving, 'unstamped'])).rejects.toMatchObject(IN_DOUBT);
      await pool.query(`UPDATE o SET note = 'changed' WHERE tenant = $1`, [moving]);
      await pool.query(INSERT, [moving, 'second']);
    },
  });
  await site.on(
    'b',
    `SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
    WHERE application_name LIKE 'pgyard mover%' AND state = 'idle in transaction'`,
  );
  await finish();
  expect([await notesOn('a'), await notesOn('b')]).toEqual([[], ['changed', 'second']]);
});
