import { initCluster, parseConfig } from '@pgyard/admin';
import { move, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { around, Site } from '../moves/site';
import { createRoles, loginOf, sessionAs } from '../rights/roles';
import { tenantOn, withClient } from '../support/yard';

const SCHEMA = 'create table member (id serial primary key, tenant int not null, email text unique, n int default 0)';
const TABLES = { member: { key: 'tenant' } };
const INSERT = 'insert into member (tenant, email) values ($1, $2)';
const DUPLICATE = { code: '23505', constraint: 'member_email_key' };

let cluster, site: Site, A: number, B: number, C: number;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {}, c: { replicas: 1 } } });
  await createRoles(cluster, { app: '', stranger: '' });
});
afterEach(() => site.close());
afterAll(() => cluster?.stop());

async function create(more = {}) {
  site = await Site.create(cluster, { schema: SCHEMA, tables: TABLES, shards: ['a', 'b', 'c'], ...more });
  const map = await site.map();
  if (map.shards.length === 3) [A, B, C] = ['a', 'b', 'c'].map((shard) => tenantOn(map, shard));
  return site.pool();
}

/** A tenant on shard a that can move without A. */
async function tenantApartFromA() {
  const map = await site.map();
  let tenant = A;
  while (around(tenant).virtualShards[0] === around(A).virtualShards[0]) tenant = tenantOn(map, 'a', tenant);
  return tenant;
}

function init(tables, names = ['a', 'b']) {
  const shards = Object.fromEntries(names.map((name) => [name, { primary: site.url(name) }]));
  return initCluster(parseConfig(JSON.stringify({ virtualShards: 16, shards, tables }), 'the test', {}));
}

const count = async (from: string, nodes = ['a', 'b', 'c']) =>
  (await Promise.all(nodes.map((node) => site.on(node, `select from ${from}`)))).flat().length;
const fill = (pool, tenant, prefix = 'e') =>
  pool.query(`insert into member (tenant, email) select $1, $2 || n from generate_series(1, 30) n`, [tenant, prefix]);
const outcomes = async (pool, tenant, prefix = 'e') => {
  const codes = new Set();
  for (let n = 1; n <= 30; n++)
    codes.add(
      await pool.query(INSERT, [tenant, prefix + n]).then(
        () => 'inserted',
        ({ code }) => code,
      ),
    );
  return [...codes];
};
const doctor = async () =>
  (await site.cli(['doctor', '--only', 'claims', '--json'])).json.findings.flatMap(({ check, message }) =>
    check === 'claims' ? message : [],
  );

test('one shard pays nothing, and the rows that it has are claimed when a second joins and are carried by moves', async () => {
  const rows = `insert into member (tenant, email) select n, 'e' || n from generate_series(1, 5000) n`;
  const pool = await create({ shards: ['a'], rows });
  expect(await count(`pg_trigger where tgname like 'PGYARD_unique%'`, ['a'])).toBe(0);
  await site.add('b');
  expect(await count('pgyard.claim', ['a'])).toBe(5000);
  expect((await site.cli(['rebalance', '--yes', '--max-pause', '3000'])).status).toBe(0);
  expect(await count('pgyard.claim', ['a', 'b'])).toBe(5000);
  expect(await count('pgyard.claim', ['b'])).toBeGreaterThan(2000);
  const tenant = tenantOn(await site.map(), 'b');
  expect(await outcomes(pool, tenant)).toEqual(['23505']);
  for (const id of [1, 2, 3, 4, 5, 6])
    await expect(pool.query('insert into member values ($1, $2)', [id, tenant])).rejects.toMatchObject({
      code: '23505',
    });
  await verify(site.options());
  expect(await site.leftovers()).toEqual([]);
});

test('claims go with their rows, also after a rollback', async () => {
  const pool = await create();
  await fill(pool, A);
  await withClient(pool, async (client) => {
    await client.query('begin');
    await fill(client, B, 'undone');
    await client.query('rollback');
  });
  await pool.query(`update member set email = 'other' where email = 'e1'`);
  await pool.query(`delete from member where email like 'e%'`);
  await waitFor(
    async () => (await count('pgyard.claim')) === 1 && (await count('pgyard.claim_log')) === 0,
    'one claim to be left',
  );
  await expect(pool.query(INSERT, [B, 'other'])).rejects.toMatchObject(DUPLICATE);

  await pool.query('truncate member');
  expect((await site.cli(['upgrade'])).status).toBe(0);
  expect(await count('pgyard.claim')).toBe(0);
});

test('the removal of claims holds no table while it waits for another, and so cannot deadlock with DDL', async () => {
  const schema = `${SCHEMA}; create table team (tenant int not null, name text unique)`;
  const pool = await create({ schema, tables: { ...TABLES, team: { key: 'tenant' } } });
  await pool.query(`insert into member (tenant, email) values (${B}, 'e'); insert into team values (${B}, 'n')`);
  await pool.end();
  await site.on('b', 'delete from member; delete from team');
  await withClient(site.plain('b') as never, async (ddl) => {
    await ddl.query('begin; lock team in share row exclusive mode');
    try {
      await site.pool().query('select 1');
      await waitFor(async () => (await count('pg_locks where not granted', ['b'])) > 0, 'a router to wait for team');
      await ddl.query('lock member in share row exclusive mode nowait');
    } finally {
      await ddl.query('rollback');
    }
  });
  await waitFor(async () => (await count('pgyard.claim')) === 0, 'the claims to go');
});

test('values that were written past the pool are respected, and verify finds a duplicate among them', async () => {
  await create();
  await fill(site.plain('b'), B);
  const pool = site.pool();
  expect(await outcomes(pool, C)).toEqual(['23505']);
  await waitFor(async () => (await count('pgyard.claim_log')) === 0, 'the pool to claim them');
  expect(await outcomes(site.pool(), A)).toEqual(['23505']);
  await verify(site.options());
  await site.on('c', INSERT, [C, 'e7']);
  await expect(verify(site.options())).rejects.toMatchObject({
    code: 'PGYARD_UNIQUE_CONFLICT',
    message: expect.stringContaining('(email) = (e7) is on shards b and c'),
  });
});

test('verify and doctor find missing claims and triggers, and upgrade mends both', async () => {
  const pool = await create();
  await fill(pool, B);
  await site.on('a', 'delete from pgyard.claim');
  await expect(verify(site.options())).rejects.toMatchObject({ code: 'PGYARD_CLAIMS_MISSING' });
  await site.on('b', 'alter table member disable trigger all');
  await fill(site.plain('b'), B, 'unseen');
  expect(await doctor()).toContainEqual(
    expect.stringContaining('"member_email_key" of "member" lacks its triggers on shard b'),
  );
  expect((await site.cli(['upgrade'])).status).toBe(0);
  await verify(site.options());
  expect(await doctor()).toEqual([]);
  expect([await outcomes(pool, C), await outcomes(pool, C, 'unseen')]).toEqual([['23505'], ['23505']]);
});

test('a lookup is built, and a waiver lifted, while a pool writes', async () => {
  const pool = await create({ shards: ['a', 'b'], tables: { member: { key: 'tenant', assumeUnique: ['email'] } } });
  let [isDone, written] = [false, 0];
  const writing = (async () => {
    for (; !isDone; written++) await pool.query(INSERT, [written, `e${written}`]);
  })();
  await waitFor(() => written > 40, 'some rows');
  expect(await count('pgyard.claim', ['a', 'b'])).toBe(0);
  const { changes, warnings } = await init({ member: { key: 'tenant', lookup: ['id', 'email'] } }).finally(
    () => (isDone = true),
  );
  await writing;
  expect(warnings).toEqual([]);
  expect(changes).toEqual(expect.arrayContaining(['set the lookup of "member" to ["email","id"]']));
  await verify(site.options());
  expect(await count('pgyard.claim', ['a', 'b'])).toBe(2 * written);
  await expect(init({ member: { key: 'tenant', lookup: ['n'] } })).rejects.toThrow('cannot have a lookup');
  await expect(init({ member: { key: 'tenant', assumeUnique: ['mail'] } })).rejects.toThrow('has no column "mail"');
});

test('a value that a moving row gives up is free at once, and ON CONFLICT finds a moving row', async () => {
  const pool = await create();
  const tenants = { stays: A, target: B, moves: await tenantApartFromA() };
  await fill(pool, tenants.moves);
  let n = 0;
  const check = (tenant) => async () => {
    for (const email of [`e${++n}`, `e${++n}`]) {
      await expect(pool.query(INSERT, [tenant, email])).rejects.toMatchObject({
        ...DUPLICATE,
        detail: `Key (email)=(${email}) already exists.`,
      });
      const upsert = `${INSERT} on conflict (email) do update set n = member.n + 1 returning tenant, n`;
      expect((await pool.query(upsert, [tenant, email])).rows).toEqual([{ tenant: tenants.moves, n: 1 }]);
      await pool.query('delete from member where email = $1', [email]);
      await pool.query(INSERT, [tenant, email]);
    }
  };
  const behind = async () => {
    await check(tenants.target)();
    // The copy of a deleted row stays for as long as replication is held up.
    const blocker = await site.plain('b').connect();
    await blocker.query(`begin; select from member where email = 'e30' for update`);
    await pool.query(`delete from member where email = 'e30'`);
    const insert = pool.query(INSERT, [tenants.target, 'e30']);
    await waitFor(async () => (await count('pgyard.beacon', ['a'])) > 2, 'the pool to wait for the copy');
    await blocker.query('rollback').finally(() => blocker.release());
    await insert;
  };
  const hooks = { copy: check(tenants.target), compare: behind, clean: check(tenants.stays) };
  await move(around(tenants.moves), 'b', site.options(hooks));
  expect([n, await count('member')]).toEqual([6, 30]);
  await verify(site.options());
});

test('a statement that waits for a first copy does not hold that copy back with its rows on the source', async () => {
  const pool = await create();
  const moves = await tenantApartFromA();
  await fill(pool, moves);
  const allowCopies = async (workers) => {
    await site.on('b', `alter system set max_sync_workers_per_subscription = ${workers}`);
    await site.on('b', 'select pg_reload_conf()');
  };
  const copy = async () => {
    // A first copy waits for the transactions that have written on the source.
    const blocker = await site.plain('a').connect();
    await blocker.query('begin; select pg_current_xact_id()');
    await allowCopies(3);
    const begun = `pg_subscription_rel where srrelid = 'member'::regclass and srsubstate = 'd'`;
    await waitFor(async () => (await count(begun, ['b'])) > 0, 'the copy to begin');
    await pool.query(`delete from member where email = 'e30'`);
    const insert = pool.query(`insert into member (tenant, email) values (${A}, 'new'), (${B}, 'e30')`);
    await waitFor(async () => (await count('pgyard.beacon', ['a'])) > 2, 'the pool to wait for the copy');
    await blocker.query('rollback').finally(() => blocker.release());
    expect((await insert).rowCount).toBe(2);
  };
  await move(around(moves), 'b', site.options({ announce: () => allowCopies(0), copy })).finally(() =>
    allowCopies('default'),
  );
  expect(await count('member')).toBe(31);
  await verify(site.options());
});

describe('roles', () => {
  const POLICY = `alter table member owner to app; alter table member enable row level security, force row level security;
    create policy own on member using (tenant = current_setting('app.tenant')::int)`;
  const as = (pool, tenant, sql) => pool.query(`select set_config('app.tenant', '${tenant}', true); ${sql}`);

  test('a row that row security hides still counts, and is not shown', async () => {
    await create({ schema: `${SCHEMA}; ${POLICY}` });
    const pool = site.pool(loginOf('app'));
    await as(pool, A, `insert into member (tenant, email) values (${A}, 'x')`);
    const insert = as(pool, B, `insert into member (tenant, email) values (${B}, 'x')`);
    await expect(insert).rejects.toMatchObject({ ...DUPLICATE, detail: undefined });
  });

  test("no function of a table's owner runs with the rights of pgyard's", async () => {
    await create({ schema: `${SCHEMA}; ${POLICY}; grant create on schema public to app` });
    const pool = site.pool(loginOf('app'));
    await pool.query(`create function bait(text) returns text immutable language plpgsql as $$
      begin if current_user <> 'app' then raise 'ran as %', current_user; end if; return $1; end $$`);
    await pool.query('create unique index baited on member (bait(email))');
    await as(pool, A, `insert into member (tenant, email) values (${A}, 'x')`);
    const insert = as(pool, B, `insert into member (tenant, email) values (${B}, 'x')`);
    await expect(insert).rejects.toMatchObject({
      code: '42501',
      message: expect.stringContaining('code of other roles'),
    });
  });

  test('one that can only connect reads and changes no claims, and its notes are dropped', async () => {
    const pool = await create();
    await fill(pool, B);
    const [{ hash, index_id: id }] = await site.on('b', 'select * from pgyard.claim');
    await sessionAs(site, 'stranger', 'b', async (client) => {
      const table = `'"public"."member"'`;
      for (const call of [
        `swap_claims(99, ${table}, '${id}', '{${hash}}', '{"{}"}', '{"{}"}')`,
        `find_values(${table}, 'member_email_key', '[["e1"]]', false, '0')`,
        `note_supplied_id(${table}, 'member_id_seq', 1000)`,
      ])
        await expect(client.query(`select pgyard.${call}`)).rejects.toMatchObject({ code: '42501' });
      expect((await client.query(`select pgyard.look_up(${table}, $1)`, [hash])).rows).toEqual([{ look_up: null }]);
      await client.query(`select pgyard.note_claim('${id}', '${B}', '{junk}', null, true)`);
    });
    await waitFor(async () => (await count('pgyard.claim_log')) === 0, 'the note to be dropped');
    expect(await count('pgyard.claim')).toBe(30);
  });
});

// This one comes last, since it leaves shard c without a replica.
test('claims that a failover loses let no duplicate in', async () => {
  const pool = await create();
  await cluster.caughtUp();
  await cluster.node('c1').query(`alter system set primary_conninfo = ''`);
  await cluster.node('c1').query('select pg_reload_conf()');
  await waitFor(async () => (await count('pg_stat_wal_receiver', ['c1'])) === 0, 'the replica to be cut off');
  await fill(pool, A);
  expect(await count('pgyard.claim', ['c'])).toBeGreaterThan(0);
  await cluster.node('c').kill();
  await cluster.node('c1').promote();
  expect(await count('pgyard.claim', ['c1'])).toBe(0);
  expect([await outcomes(pool, B), await outcomes(site.pool(), B)]).toEqual([['23505'], ['23505']]);
  expect(await doctor()).toEqual([expect.stringContaining('a failover of shard c may have lost claims')]);
  expect((await site.cli(['upgrade'])).status).toBe(0);
  expect(await count('pgyard.claim', ['a', 'b', 'c1'])).toBe(30);
  expect(await doctor()).toEqual([]);
});
