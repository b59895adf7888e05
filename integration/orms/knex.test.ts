import { KnexClient, poolOf } from '@pgyard/knex';
import { waitFor } from '@pgyard/sandbox';
import { knex, type Knex } from 'knex';
import { once } from 'node:events';
import { MODES, NODE, useYard, withReplayPaused } from '../support/yard';

const opened: Knex[] = [];
function open(config: object) {
  const db = knex({ client: KnexClient, log: { warn: () => undefined }, ...config });
  opened.push(db);
  return db;
}
const closeAll = () => Promise.all(opened.splice(0).map((db) => db.destroy()));
const code = (name: string) => expect.objectContaining({ code: name });
const backendsOf = async (node, where: string) =>
  (await node.query(`select pid from pg_stat_activity where pid <> pg_backend_pid() and ${where}`)).rows;

describe.each(MODES)('Knex with %s', (mode) => {
  afterEach(closeAll);
  const yard = useYard(mode, { schema: 'create schema side; create table side.only_here as select 7 as n' });
  const connect = (config: object = {}, pool: object = {}) => open({ connection: yard.config(pool), ...config });
  const mine = (db: Knex) => db('o').where({ tenant: yard.tenant });
  const row = () => ({ tenant: yard.tenant, id: yard.nextId++ });
  const look = (db: Knex, id = 0) =>
    mine(db)
      .where({ id })
      .first(db.raw(`${NODE} as node, count(*) = 1 as found`));
  const nodeOf = async (query) => (await query).node;
  const stored = async ({ id }) => (await yard.primary.query('select from o where id = $1', [id])).rowCount === 1;
  const primary = () => yard.primary.name;
  const replica = () => yard.replicas[0].name;
  const many = (db: Knex) =>
    mine(db)
      .select(db.raw(`${NODE} as node`))
      .crossJoin(db.raw('generate_series(1, 500)'));

  beforeAll(() => yard.primary.query('insert into o (id, tenant) values (1, $1)', [yard.tenant]));
  beforeEach(() => yard.cluster.caughtUp());

  test('writes to the primary and reads from the replica', async () => {
    const db = connect();
    const key = row();
    expect(await db('o').insert({ ...key, name: 'a' }, ['name'])).toEqual([{ name: 'a' }]);
    expect(await stored(key)).toBe(true);
    expect(await look(db, key.id)).toEqual({ node: replica(), found: true });
    expect(await db('o').where(key).update({ name: 'b' })).toBe(1);
    await db('o')
      .insert({ ...key, amt: 3 })
      .onConflict(['tenant', 'id'])
      .merge(['amt']);
    expect(await db('o').where(key).first('name', 'amt')).toEqual({ name: 'b', amt: '3' });
    expect((await db.raw(yard.read())).rows[0].node).toBe(replica());
    expect(await db('o').where(key).delete()).toBe(1);
    expect(await stored(key)).toBe(false);
    expect(Object.keys(await db('o').columnInfo()).sort()).toEqual(['amt', 'id', 'name', 'tenant']);
  });

  test('routes by builder methods, which add up, survive a clone and work on raw', async () => {
    const db = connect({}, { catchUpMs: 20, maxLagMs: 600_000 });
    await waitFor(async () => (await nodeOf(look(db))) === replica(), 'a read on the replica');
    const key = row();
    await withReplayPaused(yard.replicas, async () => {
      await db('o').insert(key).onReplica();
      expect(await look(db, key.id)).toEqual({ node: primary(), found: true });
      const stale = look(db, key.id).consistency('eventual');
      expect(await stale.clone().shardKey(yard.tenant)).toEqual({ node: replica(), found: false });
      expect(await nodeOf(stale.clone().onPrimary())).toBe(primary());
      expect(await nodeOf(stale.clone().consistency('eventual', { maxLagMs: 0 }))).toBe(primary());
      expect(await nodeOf(stale)).toBe(replica());
      expect((await db.raw(yard.read()).consistency('eventual').onPrimary()).rows[0].node).toBe(primary());
    });
    const byChoice = connect({}, { readFrom: 'primary' });
    expect(await nodeOf(look(byChoice))).toBe(primary());
    expect(await nodeOf(look(byChoice).onReplica())).toBe(replica());
  });

  test('refuses a route that makes no sense', async () => {
    const db = connect();
    await expect(look(db).shardKey(undefined)).rejects.toEqual(code('PGYARD_ROUTE_INVALID'));
    await expect(look(db).consistency('weak')).rejects.toEqual(code('PGYARD_ROUTE_INVALID'));
    const key = row();
    const writing = db.transaction((trx) => trx('o').insert(key), { route: { tenant: 1 } });
    await expect(writing).rejects.toEqual(code('PGYARD_ROUTE_INVALID'));
    expect(await stored(key)).toBe(false);
  });

  test('keeps each caller its own route and scope while they queue for one connection', async () => {
    const db = connect({ pool: { max: 1 } }, { catchUpMs: 20, maxLagMs: 600_000 });
    const pool = poolOf(db);
    await waitFor(async () => (await nodeOf(look(db))) === replica(), 'a read on the replica');
    await withReplayPaused(yard.replicas, async () => {
      const callers = [
        () => pool.scope(() => look(db)),
        () => pool.scope(async () => look(db)),
        () => pool.scope(() => pool.withRoute({ target: 'primary' }, () => look(db))),
        () => pool.scope(async () => (await db.transaction((trx) => trx('o').insert(row())), look(db))),
      ];
      const nodes = await Promise.all([...callers, ...callers].map((call) => nodeOf(call())));
      const expected = [replica(), replica(), primary(), primary()];
      expect(nodes).toEqual([...expected, ...expected]);
      expect(await nodeOf(pool.scope(() => look(db)))).toBe(replica());
    });
  });

  test('commits, rolls back and nests transactions', async () => {
    const db = connect();
    const [kept, inner, dropped] = [row(), row(), row()];
    await db.transaction(async (trx) => {
      await db('o').insert(kept).transacting(trx);
      const nested = trx.transaction(async (savepoint) => {
        await savepoint('o').insert(inner);
        await savepoint('o').insert(kept);
      });
      await expect(nested).rejects.toEqual(code('23505'));
      expect(await look(trx, kept.id)).toEqual({ node: primary(), found: true });
      expect(poolOf(trx)).toBe(poolOf(db));
    });
    const trx = await db.transaction();
    await trx('o').insert(dropped);
    await trx.rollback();
    expect(await Promise.all([kept, inner, dropped].map(stored))).toEqual([true, false, false]);
  });

  test('places a transaction by its modes and its route', async () => {
    const db = connect();
    const level = `${NODE} as node, current_setting('transaction_isolation') as level, count(*) > 0 as rows`;
    const run = (config) => db.transaction((trx) => mine(trx).first(trx.raw(level)), config);
    expect(await run({ readOnly: true })).toMatchObject({ node: replica(), level: 'read committed' });
    for (const [isolationLevel, node] of [
      ['repeatable read', replica()],
      ['serializable', primary()],
    ]) {
      expect(await run({ readOnly: true, isolationLevel })).toMatchObject({ node, level: isolationLevel });
    }
    expect(await nodeOf(run({ readOnly: true, route: { target: 'primary' } }))).toBe(primary());
    const nested = db.transaction((trx) => trx.transaction(look, { route: { target: 'primary' } }), { readOnly: true });
    expect(await nodeOf(nested)).toBe(primary());
  });

  test('rejects a transaction whose connection is killed, and carries on', async () => {
    const db = connect({ pool: { max: 1 } });
    for (const andThen of [() => undefined, (trx) => trx('o').insert(row())]) {
      const key = row();
      const killed = db.transaction(async (trx) => {
        const [{ pid }] = await trx('o').insert(key, [trx.raw('pg_backend_pid() as pid')]);
        await yard.primary.query('select pg_terminate_backend($1, 30000)', [pid]);
        await andThen(trx);
      });
      await expect(killed).rejects.toThrow(/connection|terminat/i);
      expect(await stored(key)).toBe(false);
    }
    await db('o').insert(row());
  });

  test('inserts in batches', async () => {
    const rows = Array.from({ length: 25 }, row);
    const ids = await connect().batchInsert('o', rows, 10).returning('id');
    expect(ids).toEqual(rows.map(({ id }) => ({ id })));
    expect(await stored(rows[24])).toBe(true);
  });

  test('streams from the node that the route names', async () => {
    const db = connect();
    const nodes = async (query) => [...new Set((await query.stream().toArray()).map(({ node }) => node))];
    expect(await nodes(many(db))).toEqual([replica()]);
    expect(await nodes(many(db).onPrimary())).toEqual([primary()]);
    expect(await db.transaction((trx) => nodes(many(trx)))).toEqual([primary()]);
    await expect(nodes(mine(db).select('missing'))).rejects.toEqual(code('42703'));
  });

  test('does not release a connection again when a stream closes late', async () => {
    const db = connect({ pool: { max: 1 } });
    const stream = look(db).stream();
    const trx = await db.transaction();
    stream.resume();
    await once(stream, 'close');
    const used = db.client.pool.numUsed();
    const key = row();
    const outside = db('o').insert(key).then();
    await look(trx);
    await trx.rollback();
    await outside;
    expect([used, await stored(key)]).toEqual([1, true]);
  });

  test('gets its connection back from a stream that is given up', async () => {
    const db = connect({ pool: { max: 1 }, acquireConnectionTimeout: 20_000 });
    many(db).stream().destroy();
    const started = many(db).stream();
    await once(started, 'data');
    started.destroy();
    expect(await nodeOf(look(db))).toBe(replica());
  });

  test('cancels a statement on the node where it runs', async () => {
    const db = connect({ pool: { max: 1 } });
    for (const [node, method] of [
      [yard.replicas[0], 'onReplica'],
      [yard.primary, 'onPrimary'],
    ] as const) {
      await look(db)[method]();
      const slow = mine(db).select(db.raw('pg_sleep(600)'))[method]().timeout(400, { cancel: true });
      await expect(slow).rejects.toThrow('Defined query timeout of 400ms exceeded');
      const running = () => backendsOf(node, `state = 'active' and query like '%pg_sleep(600)%'`);
      await waitFor(async () => (await running()).length === 0, 'the statement to end');
      expect(await nodeOf(look(db)[method]())).toBe(node.name);
    }
  });

  test('never sends a statement that was cancelled while it waited, and fails its transaction', async () => {
    const db = connect({ pool: { max: 2 } }, { max: 1 });
    const [alone, cancelled, after] = [row(), row(), row()];
    for (const key of [alone, cancelled]) {
      const holder = await db.transaction();
      await look(holder);
      const sender = key === alone ? db : await db.transaction();
      await expect(sender('o').insert(key).timeout(50, { cancel: true })).rejects.toThrow('timeout');
      await holder.commit();
      if (sender === db) continue;
      await expect(sender('o').insert(after)).rejects.toEqual(code('25P02'));
      await (sender as Knex.Transaction).commit();
    }
    await look(db).onPrimary();
    expect(await Promise.all([alone, cancelled, after].map(stored))).toEqual([false, false, false]);
  });

  test('takes searchPath and afterCreate to each node, and not to other users of the Pool', async () => {
    const pool = yard.pool({ max: 1, onConnect: (client) => client.query(`set app.shared = 'pool'`) });
    const afterCreate = (connection, done) => connection.query(`set lock_timeout = '7s'`, done);
    const db = open({ connection: pool, searchPath: ['side', 'public'], pool: { afterCreate } });
    const text = yard.read(`, current_setting('lock_timeout') as wait, current_setting('app.shared') as shared`);
    expect(await db('only_here').pluck('n')).toEqual([7]);
    expect((await db.raw(text)).rows[0]).toMatchObject({ node: replica(), wait: '7s', shared: 'pool' });
    expect((await db.raw(text).onPrimary()).rows[0]).toMatchObject({ node: primary(), wait: '7s' });
    expect((await pool.query(text)).rows[0]).toMatchObject({ wait: '0', shared: 'pool' });
    await db.destroy();
    expect(await yard.nodeOf(pool)).toBe(replica());
  });

  test('holds no connection to the primary between statements', async () => {
    const pool = yard.pool({ max: 1, connectionTimeoutMillis: 10_000 });
    const db = open({ connectionPool: pool });
    await db.raw('update side.only_here set n = 7');
    expect((await pool.query('update side.only_here set n = 7')).rowCount).toBe(1);
  });

  test('obeys the pool size, and leaves nothing open when destroyed', async () => {
    const db = connect({ pool: { max: 12 } }, { application_name: 'sized' });
    const transactions = await Promise.all(Array.from({ length: 12 }, () => db.transaction()));
    await Promise.all(transactions.map((trx) => look(trx)));
    const waiting = look(db).then();
    await waitFor(async () => db.client.pool.numPendingAcquires() === 1, 'the read to queue');
    await Promise.all([waiting, ...transactions.map((trx) => trx.commit())]);
    await db.destroy();
    for (const node of yard.cluster.nodes) {
      await waitFor(async () => !(await backendsOf(node, `application_name = 'sized'`)).length, 'its backends to end');
    }
    db.initialize();
    expect(await nodeOf(look(db))).toBe(replica());
  });

  test('emits its events, and routes in a copy made by withUserParams', async () => {
    const db = connect().withUserParams({ user: 1 });
    const events: string[] = [];
    for (const name of ['query', 'query-response', 'query-error']) db.on(name, () => events.push(name));
    expect(await nodeOf(look(db))).toBe(replica());
    await expect(mine(db).select('missing')).rejects.toEqual(code('42703'));
    expect(events).toEqual(['query', 'query-response', 'query', 'query-error']);
  });

  test('reads the migration history and runs seeds on the primary, while replay is paused', async () => {
    const create = { up: (db) => db.schema.createTable('later', (table) => table.integer('n')), down: async () => {} };
    const sourceOf = (migrations) => ({
      getMigrations: async () => Object.keys(migrations),
      getMigrationName: (name) => name,
      getMigration: async (name) => migrations[name],
    });
    const lax = { consistency: 'eventual', maxLagMs: 600_000 };
    const [first, second] = [connect({}, lax), connect({}, lax)];
    await first.migrate.latest({ migrationSource: sourceOf({}) });
    await yard.cluster.caughtUp();
    const history = () => second('knex_migrations').first(second.raw(`${NODE} as node, count(*)::int`));
    await waitFor(async () => (await history()).node === 'a1', 'a read on the replica');

    await withReplayPaused([yard.cluster.node('a1')], async () => {
      const config = { migrationSource: sourceOf({ create }) };
      expect(await first.migrate.latest(config)).toEqual([1, ['create']]);
      expect(await second.migrate.list(config)).toEqual([[{ name: 'create' }], []]);
      expect(await second.migrate.currentVersion(config)).toBe('create');
      let seen;
      const seed = async (db) => (seen = await db('knex_migrations').pluck('name'));
      await second.seed.run({ seedSource: { getSeeds: async () => ['s'], getSeed: async () => ({ seed }) } });
      expect(seen).toEqual(['create']);
      // With sharding, a pool that hears of DDL keeps all its reads off replicas that lack it.
      expect(await history()).toEqual(mode === 'sharding' ? { node: 'a', count: 1 } : { node: 'a1', count: 0 });
      expect(await second.migrate.rollback(config)).toEqual([1, ['create']]);
    });
  });

  if (mode === 'sharding') {
    test('gives a statement or a transaction its shard key', async () => {
      const db = connect();
      const where = (on: Knex) => on.first(on.raw(`${NODE} as node`)).onPrimary();
      expect(await nodeOf(where(db))).toBe('a');
      expect(await nodeOf(where(db).shardKey(yard.tenant))).toBe('b');
      const nodes = await db.transaction(
        async (trx) => [await nodeOf(where(trx)), await nodeOf(trx.transaction(where))],
        { route: { key: yard.tenant } },
      );
      expect(nodes).toEqual(['b', 'b']);
    });

    test('streams the rows of several shards merged in order, and can give that up', async () => {
      const db = connect({ pool: { max: 1 }, acquireConnectionTimeout: 20_000 });
      // Neighbours are on different shards, and each shard has several batches of them.
      const rows = Array.from({ length: 600 }, (_, index) => ({
        id: yard.nextId++,
        tenant: index % 2 ? yard.tenant : yard.homeTenant,
      }));
      await db('o').insert(rows);
      for (const { primary } of yard.cluster.shards) {
        expect((await primary.query('select from o where id >= $1', [rows[0].id])).rowCount).toBe(300);
      }
      const merged = (on: Knex) => on('o').select('id', 'tenant').where('id', '>=', rows[0].id).orderBy('id', 'desc');
      const expected = rows.toReversed();
      expect(await merged(db).stream({ batchSize: 50 }).toArray()).toEqual(expected);
      expect(await merged(db).offset(75).limit(301).stream().toArray()).toEqual(expected.slice(75, 376));
      expect(await db.transaction((trx) => merged(trx).stream().toArray())).toEqual(expected);

      const started = merged(db).stream({ batchSize: 10 });
      await once(started, 'data');
      started.destroy();
      expect(await merged(db).first()).toEqual(expected[0]);
    });
    return;
  }

  test('asks a connection function for a new password, and refuses other changes', async () => {
    await yard.everywhere(`create role rotating login superuser password 'one'`);
    let [password, user, isExpired] = ['one', 'rotating', false];
    const connection = async () => {
      isExpired = false;
      return { ...yard.config({ user, password }), expirationChecker: () => isExpired };
    };
    const db = open({ connection });
    expect(() => poolOf(db)).toThrow(code('PGYARD_NO_POOL'));
    expect(await nodeOf(look(db))).toBe(replica());

    await yard.everywhere(`alter role rotating password 'two'`);
    [password, isExpired] = ['two', true];
    const transactions = await Promise.all([db.transaction(), db.transaction()]);
    expect(await Promise.all(transactions.map((trx) => nodeOf(look(trx))))).toEqual([primary(), primary()]);
    await Promise.all(transactions.map((trx) => trx.commit()));

    [user, isExpired] = ['other', true];
    await expect(look(db)).rejects.toEqual(code('PGYARD_OPTION_INVALID'));
    user = 'rotating';
  });

  test('works with one server, where its builder methods change nothing', async () => {
    for (const db of [open({ connection: yard.home.url }), open({ client: 'pg', connection: yard.home.url })]) {
      expect(await nodeOf(look(db).onReplica().shardKey(1))).toBe(primary());
      await expect(db.raw('select pg_sleep(600)').timeout(400, { cancel: true })).rejects.toThrow('Defined query');
      expect(await nodeOf(look(db))).toBe(primary());
    }
  });
});
