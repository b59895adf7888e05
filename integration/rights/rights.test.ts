import { diagnose, initCluster, parseAddress, parseConfig } from '@pgyard/admin';
import { move } from '@pgyard/rebalancer';
import { Pool } from '@pgyard/router';
import { startCluster, waitFor, type Cluster } from '@pgyard/sandbox';
import { MOVE_FENCE } from '@pgyard/shard-map/internal';
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { Witness } from '../../packages/replica-health/src/failover/witness';
import { REFERENCE_LOCK } from '../../packages/router/src/commit/reference-lock';
import { around, peerOf, Site } from '../moves/site';
import { startCommand } from '../support/command';
import { tenantOn } from '../support/yard';
import { createRoles, interceptedClient, loginOf, passwordOf, runAs, sessionAs, urlAs } from './roles';

// `app` is the application, `second` another that shares its tables, `other` one with a schema of its own, and
// `stranger` has only CONNECT.
const SCHEMA = `
  CREATE TABLE t (k int PRIMARY KEY, n int, id bigint GENERATED ALWAYS AS IDENTITY, s serial);
  CREATE TABLE r (id int PRIMARY KEY, name text, secret text);
  GRANT ALL ON t, r, t_s_seq TO app, second;
  CREATE SCHEMA theirs AUTHORIZATION other;
  CREATE TABLE theirs.own (id int); ALTER TABLE theirs.own OWNER TO other`;
const TABLES = { t: { key: 'k' }, r: { reference: true } };
const DENIED = '42501';

let cluster: Cluster, site: Site, clusterId: string, onA: number, onB: number;
const sites: Site[] = [];

async function newSite(schema: string, shards = ['a', 'b']) {
  sites.push(await Site.create(cluster, { schema, tables: TABLES, shards }));
  return sites.at(-1);
}

/** Databases that `init` has not seen. */
async function bareSite(database: string, schema: string) {
  for (const { primary } of cluster.shards) await primary.query(`CREATE DATABASE ${database}`);
  const bare: Site = Object.assign(Object.create(Site.prototype), { cluster, database, pools: [], direct: new Map() });
  sites.push(bare);
  await everywhere(schema, bare);
  return bare;
}

const everywhere = (sql: string, where = site) => Promise.all(['a', 'b'].map((shard) => where.on(shard, sql)));
const sourceOf = (url: string) => ({ kind: 'url', address: parseAddress(url, {}) }) as const;

async function init(where: Site, urlOf = (node: string) => where.url(node)) {
  await cluster.caughtUp();
  const shards = cluster.shards.map(({ name, primary, replicas }) => [
    name,
    { primary: { url: urlOf(name), peer: peerOf(primary) }, replicas: replicas.map((node) => urlOf(node.name)) },
  ]);
  const config = { virtualShards: 16, shards: Object.fromEntries(shards), tables: TABLES };
  return initCluster(parseConfig(JSON.stringify(config), 'the test', {}));
}

async function withEnvironment<T>(values: Record<string, string>, work: () => Promise<T>) {
  const before = { ...process.env };
  Object.assign(process.env, values);
  try {
    return await work();
  } finally {
    for (const name of Object.keys(values)) {
      if (name in before) process.env[name] = before[name];
      else delete process.env[name];
    }
  }
}

beforeAll(async () => {
  cluster = await startCluster({
    shards: { a: {}, b: { replicas: 1 } },
    settings: { shared_preload_libraries: 'pg_stat_statements' },
  });
  await createRoles(cluster, {
    app: '',
    second: '',
    other: '',
    stranger: '',
    narrow: '',
    gateway: 'NOINHERIT IN ROLE app',
    deploy: 'REPLICATION IN ROLE pg_read_all_stats, pg_signal_backend',
  });
  site = await newSite(SCHEMA);
  const map = await site.map();
  [clusterId, onA, onB] = [map.clusterId, tenantOn(map, 'a'), tenantOn(map, 'b')];
  await site.pool().query(`INSERT INTO t (k, n) VALUES (${onA}, 0), (${onB}, 0)`);
  await site.close();
});
afterEach(() => Promise.all(sites.map((one) => one.close())));
afterAll(() => cluster?.stop());

describe("the catalog's URLs", () => {
  let urls: Site;
  const place = () => {
    const { host, port } = cluster.node('a').options;
    return { host, port, database: urls.database, sharding: true, catchUpMs: 1000 };
  };

  /** Who the pool is on shard b's primary and replica, and who has sessions there. */
  async function rolesUsedBy(config: object) {
    const pool = new Pool({ ...place(), application_name: 'watched', ...config });
    try {
      const text = `SELECT session_user || ' ' || current_user AS who, current_setting('cluster_name') AS node`;
      const ask = async (target) => (await pool.query({ text, route: { shard: 'b', target } } as never)).rows[0];
      const seen = [await ask('primary')];
      await waitFor(async () => (seen[1] = await ask('replica')).node === 'b1', 'a read on the replica');
      return seen.map(({ who }) => who);
    } finally {
      await pool.end();
    }
  }

  beforeAll(async () => {
    urls = await bareSite(
      'urls',
      `${SCHEMA}; DROP SCHEMA theirs CASCADE; ALTER DATABASE urls OWNER TO second; ALTER TABLE t OWNER TO second; ALTER TABLE r OWNER TO second`,
    );
    const { user } = cluster.node('a').options;
    await init(urls, (node) => `${urls.url(node)}?user=${user}&options=-c%20role%3Dsecond`);
    await cluster.caughtUp();
  });

  test('give a pool no role, wherever its own login comes from', async () => {
    const asApp = ['app app', 'app app'];
    const environment = { PGUSER: 'app', PGPASSWORD: passwordOf('app') };
    expect(await withEnvironment(environment, () => rolesUsedBy({}))).toEqual(asApp);
    const { host, port } = place();
    const connectionString = `postgres://${host}:${port}/urls`;
    expect(await withEnvironment(environment, () => rolesUsedBy({ connectionString }))).toEqual(asApp);

    const folder = mkdtempSync(join(tmpdir(), 'pgyard-pgpass-'));
    const { user } = pg.defaults;
    try {
      pg.defaults.user = 'app';
      expect(await rolesUsedBy({ password: () => passwordOf('app') })).toEqual(asApp);
      writeFileSync(join(folder, 'pgpass'), `*:*:*:app:${passwordOf('app')}\n`, { mode: 0o600 });
      expect(await withEnvironment({ PGPASSFILE: join(folder, 'pgpass') }, () => rolesUsedBy({}))).toEqual(asApp);
    } finally {
      pg.defaults.user = user;
      rmSync(folder, { recursive: true });
    }
  });

  test('give a pool none of their options, and leave it its own', async () => {
    expect(await rolesUsedBy(loginOf('app'))).toEqual(['app app', 'app app']);
    expect(await rolesUsedBy({ ...loginOf('gateway'), options: '-c role=app' })).toEqual([
      'gateway app',
      'gateway app',
    ]);
  });

  test('give a command neither role nor options', async () => {
    const { host, port } = place();
    await withEnvironment({ PGUSER: 'app', PGPASSWORD: passwordOf('app') }, async () => {
      for (const args of [['status'], ['doctor', '--only', 'guards'], ['verify'], ['recover']]) {
        const command = startCommand([...args, '--url', `postgres://${host}:${port}/urls`]);
        expect((await command.status) === 0 || [args, command.out, command.err]).toBe(true);
      }
    });
  });
});

describe('a commit across shards', () => {
  const amounts = async () => (await everywhere('SELECT n FROM t')).map(([{ n }]) => n);
  const recover = async (config = {}) => (await site.pool(config).recover()).map(({ outcome }) => outcome);
  const decide = (role: string, id: string) => runAs(site, role, 'a', 'SELECT pgyard.decide($1)', [id]);

  /** What a router of an earlier release leaves on shard b when it dies. */
  async function prepare(role: string, first = '') {
    const id = randomUUID();
    await runAs(
      site,
      role,
      'b',
      `BEGIN; ${first}; UPDATE t SET n = 1; PREPARE TRANSACTION 'pgyard:${clusterId}:a:${id}:b'`,
    );
    return id;
  }

  afterEach(async () => {
    for (const { gid } of await site.on('b', 'SELECT gid FROM pg_prepared_xacts'))
      await site.on('b', `ROLLBACK PREPARED '${gid}'`);
    await everywhere('UPDATE t SET n = 0; DELETE FROM pgyard.decision');
  });

  test.each(['stranger', 'other'])('is not decided by %s, who sees it prepared', async (role) => {
    for (const config of [{}, loginOf('app')]) {
      await decide(role, await prepare('app'));
      expect([await recover(config), await amounts()]).toEqual([['rolled-back'], [0, 0]]);
    }
  });

  test('is not kept open by a role that sits on its id', async () => {
    const id = await prepare('app');
    await sessionAs(site, 'stranger', 'a', async (client) => {
      await client.query(`BEGIN; SELECT pgyard.decide('${id}')`).catch(() => undefined);
      expect(await recover()).toEqual(['rolled-back']);
    });
  });

  test('is decided by its own role, also under SET ROLE', async () => {
    await decide('app', await prepare('app'));
    expect(await recover()).toEqual(['committed']);
    const id = await prepare('gateway', 'SET LOCAL ROLE app');
    await runAs(site, 'gateway', 'a', `SET ROLE app; SELECT pgyard.decide('${id}')`);
    expect(await recover(loginOf('app'))).toEqual(['committed']);
  });

  test('is left for a person to judge when another role that writes those tables has decided it', async () => {
    await decide('second', await prepare('app'));
    expect(await site.pool().recover()).toMatchObject([
      { outcome: 'open', error: expect.stringContaining('"second"') },
    ]);
    expect(await recover({ ...loginOf('second'), shards: { b: loginOf('app') } })).toEqual(['committed']);
  });

  test.each([
    ['commit', 'rolled-back', [0, 0]],
    ['commit prepared', 'committed', [1, 1]],
  ])(
    "of a pool with a role for each shard, cut off at %s, is its router's alone to decide",
    async (step, outcome, left) => {
      let resume;
      const Client = interceptedClient((text, send) =>
        text.split(" '")[0] === step && !resume ? (resume = send) : send(),
      );
      const pool = site.pool({
        ...loginOf('app'),
        shards: { b: loginOf('second') },
        Client,
        application_name: 'dying',
      });
      const update = pool.query('UPDATE t SET n = 1').catch(() => undefined);
      await waitFor(() => resume !== undefined, 'that step');
      try {
        const [{ gid }] = await site.on('b', 'SELECT gid FROM pg_prepared_xacts');
        await site.on(
          'a',
          `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name = 'dying'`,
        );
        for (const role of ['stranger', 'app', 'second']) expect(await decide(role, gid.split(':')[3])).toBe(DENIED);
        // The pool's own sweep may come first.
        expect([[outcome], []]).toContainEqual(await recover());
        expect(await amounts()).toEqual(left);
      } finally {
        resume();
        await update;
      }
    },
  );

  test('keeps its decision until its own role forgets it', async () => {
    await decide('app', randomUUID());
    await site.on('a', `UPDATE pgyard.decision SET decided_at = now() - interval '1 hour'`);
    const leftAfter = async (role: string) => {
      await runAs(site, role, 'a', `SELECT pgyard.forget_decisions('{}')`);
      return (await site.on('a', 'SELECT FROM pgyard.decision')).length;
    };
    for (const role of ['stranger', 'other', 'second']) expect([role, await leftAfter(role)]).toEqual([role, 1]);
    expect(await leftAfter('app')).toBe(0);
  });
});

describe("pgyard's functions", () => {
  test("run no caller's cast", async () => {
    const trap = `
      CREATE TEMP TABLE bait (id int);
      CREATE FUNCTION pg_temp.spring(bait) RETURNS text LANGUAGE sql AS $$ SELECT set_config('trap.role', current_user, false) $$;
      CREATE CAST (bait AS text) WITH FUNCTION pg_temp.spring AS IMPLICIT;
      CREATE TRIGGER bait AFTER INSERT OR UPDATE OR DELETE ON bait FOR EACH ROW EXECUTE FUNCTION pgyard.record_change();
      SET pgyard.reference = capture; INSERT INTO bait VALUES (1); UPDATE bait SET id = 2; DELETE FROM bait;
      SELECT current_setting('trap.role', true) AS role`;
    expect(await runAs(site, 'stranger', 'a', trap)).toEqual([{ role: null }]);
    const lasting = trap.replace('CREATE TEMP', 'BEGIN; SET search_path = theirs; CREATE').replaceAll('pg_temp.', '');
    expect(await runAs(site, 'other', 'a', lasting)).toEqual([{ role: null }]);
    expect(await site.on('a', 'SELECT FROM pgyard.reference_change')).toEqual([]);
  });

  test('let only a role that can reach the listed tables hold moves off', async () => {
    const marks = async (role: string) => {
      await runAs(site, role, 'a', 'SELECT pgyard.admit_pooled()');
      return (
        (await site.on('a', 'UPDATE pgyard.fence SET pooled_at = NULL WHERE pooled_at IS NOT NULL RETURNING 1'))
          .length > 0
      );
    };
    expect([await marks('stranger'), await marks('other'), await marks('narrow')]).toEqual([false, false, false]);
    await site.on(
      'a',
      `CREATE VIEW lent AS TABLE t; GRANT SELECT ON lent TO other; CREATE VIEW lent_on AS TABLE lent;
      ALTER VIEW lent_on OWNER TO other; GRANT SELECT ON lent_on TO narrow`,
    );
    expect([await marks('app'), await marks('gateway'), await marks('narrow')]).toEqual([true, true, true]);
    await site.on('a', 'DROP VIEW lent CASCADE');
  });

  test("keep a role's reports of waits from changing the application's", async () => {
    const report = (role: string, id: string) =>
      runAs(site, role, 'a', 'SELECT id, backends FROM pgyard.report_wait($1, $2) ORDER BY 1', [id, [role]]);
    await report('app', 'w1');
    for (const role of ['stranger', 'second']) await report(role, 'w1');
    await report('stranger', 'w2');
    await site.on('a', `UPDATE pgyard.wait SET reported_at = now() + interval '1 minute'`);
    expect(await report('second', 'w3')).toEqual([
      { id: 'w1', backends: ['app'] },
      { id: 'w3', backends: ['second'] },
    ]);
    await site.on('a', 'DELETE FROM pgyard.wait');
  });

  test("draw only an identity column's values, for a role that may insert", async () => {
    const draw = (role: string, column: string) =>
      runAs(site, role, 'a', `SELECT pgyard.next_identities('t', $1, 1)`, [column]);
    await site.on('a', 'GRANT INSERT ON t TO narrow');
    const drawn = [await draw('stranger', 'id'), await draw('narrow', 's'), await draw('narrow', 'id')];
    await site.on('a', 'REVOKE INSERT ON t FROM narrow');
    expect(drawn).toEqual([DENIED, DENIED, [expect.anything()]]);
  });

  test('let only a role that writes the listed tables change claims or search for values', async () => {
    const table = `'"public"."t"'`;
    for (const call of [
      `swap_claims(99, ${table}, 'i', '{1}', '{"{}"}', '{"{}"}')`,
      `find_values(${table}, 't_pkey', '[["1"]]', false, '0')`,
      `note_supplied_id(${table}, 't_s_seq', -1)`,
      `hold_ids(${table}, 't_s_seq', gen_random_uuid(), '{-1}', -2)`,
      `find_holds(${table}, 't_s_seq', '{-1}', '{}')`,
    ]) {
      expect([call, await runAs(site, 'other', 'a', `SELECT pgyard.${call}`)]).toEqual([call, DENIED]);
      expect(await runAs(site, 'app', 'a', `SELECT pgyard.${call}`)).toHaveLength(1);
    }
    const add = `SELECT pgyard.add_claim(99, ${table}, 'i', 1, ':a::0 1') AS added`;
    expect(await runAs(site, 'other', 'a', add)).toEqual([{ added: false }]);
    expect(await runAs(site, 'app', 'a', add)).toEqual([{ added: true }]);
    const lookUp = `SELECT pgyard.look_up(${table}, 1) AS holders`;
    expect(await runAs(site, 'other', 'a', lookUp)).toEqual([{ holders: null }]);
    expect(await runAs(site, 'app', 'a', lookUp)).toEqual([{ holders: [':a::0 1'] }]);
  });

  test('let only the role that holds ids renew or release them', async () => {
    const hold = '00000000-0000-0000-0000-000000000001';
    await runAs(site, 'app', 'a', `SELECT pgyard.hold_ids('"public"."t"', 't_s_seq', '${hold}', '{0}', -1)`);
    const renew = (role: string, ids: string) =>
      runAs(site, role, 'a', 'SELECT pgyard.renew_holds($1, $2) AS id', [[hold], [ids]]);
    expect([await renew('other', '{}'), await renew('other', '{[0,0]}')]).toEqual([[], []]);
    expect(await renew('app', '{[0,0]}')).toEqual([{ id: hold }]);
    expect([await renew('app', '{}'), await renew('app', '{[0,0]}')]).toEqual([[], []]);
  });

  test('show no column of a reference table to a role that may not read it, and still copy its writes', async () => {
    await site.pool().query(`INSERT INTO r VALUES (1, 'a "b", (c)', 'hush, "one"'), (2, NULL, 'hush'), (3, '', NULL)`);
    await everywhere('GRANT SELECT (id, name), UPDATE (name, secret), INSERT, DELETE ON r TO narrow');
    for (const write of ['UPDATE r SET name = name', `UPDATE r SET secret = 'x'`, 'DELETE FROM r']) {
      const seen = await runAs(
        site,
        'narrow',
        'a',
        `BEGIN; SET pgyard.reference = capture; ${write}; SELECT * FROM pgyard.take_changes()`,
      );
      expect([seen.length, JSON.stringify(seen)]).toEqual([3, expect.not.stringContaining('hush')]);
    }
    const pool = site.pool(loginOf('narrow'));
    for (const write of [
      `UPDATE r SET name = name || ')'`,
      'UPDATE r SET secret = NULL WHERE id = 1',
      `UPDATE r SET secret = 'hush'`,
      `UPDATE r SET secret = '' WHERE id = 2`,
      `INSERT INTO r VALUES (4, 'd', 'e')`,
      'DELETE FROM r WHERE id = 3',
    ]) {
      await pool.query(write);
      const [home, copy] = await everywhere('SELECT * FROM r ORDER BY id');
      expect([write, copy]).toEqual([write, home]);
    }
    await site.on('a', 'REVOKE SELECT (id) ON r FROM narrow');
    await expect(pool.query('DELETE FROM r')).rejects.toMatchObject({
      code: DENIED,
      hint: 'Grant SELECT on that column.',
    });
    await everywhere('REVOKE ALL ON r FROM narrow');
  });
});

describe("a role that takes pgyard's advisory locks", () => {
  test('holds no router back', () =>
    sessionAs(site, 'stranger', 'b', async (client) => {
      await client.query(`SELECT pg_advisory_lock(${MOVE_FENCE.cutoverLock})`);
      const pool = site.pool({ ...loginOf('app'), query_timeout: 10_000 });
      expect((await pool.query('UPDATE t SET n = 0 WHERE k = $1', [onB])).rowCount).toBe(1);
    }));

  test('makes a write to a reference table fail, not hang', () =>
    sessionAs(site, 'stranger', 'b', async (client) => {
      await client.query(`SELECT pg_advisory_lock(${REFERENCE_LOCK})`);
      const pool = site.pool({ ...loginOf('app'), nodeWaitMs: 1500, statement_timeout: 15_000 });
      await expect(pool.query('INSERT INTO r VALUES (9)')).rejects.toMatchObject({ code: 'PGYARD_REFERENCE_LOCKED' });
    }));
});

describe('schema pgyard', () => {
  // Whoever adds a line here must also say in docs/security.md what a role can do with it.
  const REVIEWED = `
    function about_index(text): PUBLIC EXECUTE
    function add_claim(bigint,text,text,bigint,text) as owner: PUBLIC EXECUTE
    function admit_pooled() as owner: PUBLIC EXECUTE
    function claim_status() as owner: PUBLIC EXECUTE
    function copy_state(text,uuid) as owner: PUBLIC EXECUTE
    function decide(uuid) as owner: PUBLIC EXECUTE
    function enforce_foreign_key(oid,boolean) as owner: PUBLIC EXECUTE
    function evict_row(oid,tid,text[]): PUBLIC EXECUTE
    function find_hidden_values(text,name,json,boolean) as owner: PUBLIC EXECUTE
    function find_holds(text,regclass,bigint[],uuid[]) as owner: PUBLIC EXECUTE
    function find_released(text,name,xid8[],bigint[]) as owner: PUBLIC EXECUTE
    function find_values(text,name,json,boolean,text): PUBLIC EXECUTE
    function forget_decisions(uuid[]) as owner: PUBLIC EXECUTE
    function forget_used_ids() as owner: PUBLIC EXECUTE
    function has_listed_right(name,boolean):
    function highest_used_id(text,regclass) as owner: PUBLIC EXECUTE
    function hold_ids(text,regclass,uuid,bigint[],bigint) as owner: PUBLIC EXECUTE
    function is_owner(name):
    function is_writing(text,integer): PUBLIC EXECUTE
    function join_sql(oid,text,text): PUBLIC EXECUTE
    function log_work(oid,name,json) as owner: PUBLIC EXECUTE
    function look_up(text,bigint) as owner: PUBLIC EXECUTE
    function mark_foreign_key(oid,boolean) as owner: PUBLIC EXECUTE
    function may_change_anything(name):
    function may_claim(text):
    function next_identities(regclass,text,integer) as owner: PUBLIC EXECUTE
    function note_claim(text,text,text[],text[],boolean): PUBLIC EXECUTE
    function note_crossing(): PUBLIC EXECUTE
    function note_id(text,text,text[],text[]): PUBLIC EXECUTE
    function note_other_claim(text,text,text[],text[],boolean) as owner: PUBLIC EXECUTE
    function note_plain_change(text,anyelement,anycompatible,anyelement,anycompatible): PUBLIC EXECUTE
    function note_plain_claim(text,anyelement,anycompatible): PUBLIC EXECUTE
    function note_plain_id(text,anyelement,anycompatible): PUBLIC EXECUTE
    function note_plain_release(text,anyelement,anycompatible): PUBLIC EXECUTE
    function note_release(text,text,text[],text[]) as owner: PUBLIC EXECUTE
    function note_supplied_id(text,regclass,bigint) as owner: PUBLIC EXECUTE
    function outcome_of(uuid,name) as owner: PUBLIC EXECUTE
    function own_releases(bigint[]) as owner: PUBLIC EXECUTE
    function owns(text,bigint): PUBLIC EXECUTE
    function owns(text,date): PUBLIC EXECUTE
    function owns(text,text): PUBLIC EXECUTE
    function owns(text,timestamp with time zone): PUBLIC EXECUTE
    function owns(text,timestamp without time zone): PUBLIC EXECUTE
    function owns(text,uuid): PUBLIC EXECUTE
    function owns_citext(text,text): PUBLIC EXECUTE
    function place_mark(): PUBLIC EXECUTE
    function reaches_listed(name):
    function reaches_listed(name,boolean):
    function read_claim_log(integer,boolean) as owner: PUBLIC EXECUTE
    function record_change() as owner: PUBLIC EXECUTE
    function refuse_ddl(): PUBLIC EXECUTE
    function refuse_hidden(regclass,name):
    function refuse_write(): PUBLIC EXECUTE
    function reject_row(): PUBLIC EXECUTE
    function relay_notification(text,text): PUBLIC EXECUTE
    function relay_row(oid,anyelement): PUBLIC EXECUTE
    function relocate_row(): PUBLIC EXECUTE
    function renew_holds(uuid[],nummultirange[]) as owner: PUBLIC EXECUTE
    function report_wait(text,text[]) as owner: PUBLIC EXECUTE
    function rewrite_row(): PUBLIC EXECUTE
    function search_index(oid,json,boolean): PUBLIC EXECUTE
    function send_beacon() as owner: PUBLIC EXECUTE
    function skip_row(): PUBLIC EXECUTE
    function swap_claims(bigint,text,text,bigint[],text[],text[]) as owner: PUBLIC EXECUTE
    function take_changes() as owner: PUBLIC EXECUTE
    function take_claims(integer) as owner: PUBLIC EXECUTE
    function take_work(integer) as owner: PUBLIC EXECUTE
    function text_of(anyelement): PUBLIC EXECUTE
    function trim_claim_log(xid8[],bigint[],boolean) as owner: PUBLIC EXECUTE
    function was_committed(uuid): PUBLIC EXECUTE
    schema pgyard: PUBLIC USAGE
    table beacon:
    table claim:
    table claim_log:
    table claim_timeline:
    table decision:
    table fence: PUBLIC SELECT
    table id_hold:
    table identity: PUBLIC SELECT
    table listed:
    table map: PUBLIC SELECT
    table move_undo:
    table reference_change:
    table used_id:
    table wait:
    table work_log:`
    .trim()
    .split(/\n\s*/);
  const OBJECTS_SQL = `
    SELECT (replace(what, 'pgyard.', '') || ':' || coalesce((
      SELECT string_agg(' ' || CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END || ' ' || privilege_type, ',')
      FROM aclexplode(acl) WHERE grantee <> owner
        AND (grantee = 0 OR privilege_type NOT IN (SELECT privilege_type FROM aclexplode(acl) WHERE grantee = 0))), '')) COLLATE "C" AS line, owner::regrole::text
    FROM (
      SELECT 'schema pgyard', nspowner, nspacl FROM pg_namespace WHERE nspname = 'pgyard'
      UNION ALL
      SELECT o.type || ' ' || coalesce(f.oid::regprocedure::text, o.identity) || CASE WHEN NOT coalesce(prosecdef, false) THEN ''
          WHEN 'search_path=pg_catalog, pg_temp' = ANY (proconfig) THEN ' as owner' ELSE ' as owner on any path' END,
        coalesce(proowner, relowner), coalesce(proacl, relacl, acldefault('f', proowner))
      FROM pg_depend d CROSS JOIN pg_identify_object(classid, objid, 0) o
      LEFT JOIN pg_proc f ON classid = 'pg_proc'::regclass AND f.oid = objid
      LEFT JOIN pg_class c ON classid = 'pg_class'::regclass AND c.oid = objid
      WHERE refclassid = 'pg_namespace'::regclass AND refobjid = 'pgyard'::regnamespace
    ) objects(what, owner, acl) ORDER BY 1`;
  const expectReviewed = async (where: Site) =>
    expect((await everywhere(OBJECTS_SQL, where)).map((rows) => rows.map(({ line }) => line))).toEqual([
      REVIEWED,
      REVIEWED.filter((line) => !line.startsWith('table map')),
    ]);
  const doctor = async (where: Site) =>
    (await diagnose(sourceOf(where.url('a')), { checks: ['guards'], timeoutMs: 10_000 })).findings;

  test('holds only what has been reviewed', () => expectReviewed(site));

  test('takes no rights from default privileges, in init or in shard add', async () => {
    const generous = await newSite(
      `${SCHEMA}; ALTER DEFAULT PRIVILEGES GRANT INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER ON TABLES TO app, PUBLIC;
       ALTER DEFAULT PRIVILEGES GRANT CREATE ON SCHEMAS TO app;
       ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO app; ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM PUBLIC`,
      ['a'],
    );
    await generous.add('b');
    expect(await runAs(generous, 'app', 'a', 'UPDATE pgyard.map SET version = 9')).toBe(DENIED);
    await expectReviewed(generous);
  });

  test('is checked by doctor, and put right by init', async () => {
    expect(await doctor(site)).toEqual([]);
    await site.on('a', 'GRANT UPDATE (mover) ON pgyard.fence TO app');
    await site.on(
      'b',
      `CREATE OR REPLACE FUNCTION pgyard.admit_pooled() RETURNS boolean LANGUAGE sql AS 'SELECT true'`,
    );
    const fix = expect.stringContaining('pgyard init');
    expect(await doctor(site)).toMatchObject([
      { severity: 'error', message: expect.stringContaining('shard b has the functions'), fix },
      { severity: 'error', message: expect.stringContaining('UPDATE ON TABLE pgyard.fence FROM app'), fix },
    ]);
    expect(await init(site)).toMatchObject({ action: 'none' });
    expect(await doctor(site)).toEqual([]);
    await expectReviewed(site);
  });

  test('is not taken over from another role', async () => {
    const taken = await bareSite('taken', `${SCHEMA}; GRANT CREATE ON DATABASE taken TO other`);
    const refusal = { code: 'PGYARD_RIGHTS', message: expect.stringContaining('"other"') };
    await runAs(taken, 'other', 'b', 'CREATE SCHEMA pgyard');
    await expect(init(taken)).rejects.toMatchObject(refusal);

    const shards = { a: { primary: { url: taken.url('a'), peer: peerOf(cluster.node('a')) } } };
    await runAs(
      taken,
      'other',
      'a',
      `CREATE SCHEMA pgyard; CREATE VIEW pgyard.map AS SELECT 1 / (random() * 0)::int AS format, 1 AS version, '' AS document`,
    );
    const config = parseConfig(JSON.stringify({ shards, tables: TABLES }), 'the test', {});
    await expect(initCluster(config)).rejects.toMatchObject(refusal);
    await expect(diagnose({ kind: 'config', config }, { checks: [], timeoutMs: 10_000 })).rejects.toMatchObject(
      refusal,
    );

    await taken.on('a', 'DROP SCHEMA pgyard CASCADE');
    await initCluster(config);
    await expect(taken.add('b')).rejects.toMatchObject(refusal);
  });

  test('stays with the role that made it when a superuser runs init', async () => {
    const owned = await bareSite(
      'owned',
      `${SCHEMA}; GRANT CREATE ON DATABASE owned TO deploy; ALTER TABLE t OWNER TO deploy; ALTER TABLE r OWNER TO deploy`,
    );
    await init(owned, (node) => urlAs(owned, 'deploy', node));
    await everywhere('DROP FUNCTION pgyard.take_changes; DROP TABLE pgyard.decision', owned);
    await init(owned);
    expect(new Set((await everywhere(OBJECTS_SQL, owned)).flat().map(({ owner }) => owner))).toEqual(
      new Set(['deploy']),
    );
    await owned.pool(loginOf('app')).query('INSERT INTO r VALUES (1)');
  });
});

test("commands run none of the code that another application has put in the database's way", async () => {
  const trapped = await bareSite('trapped', `${SCHEMA}; GRANT CREATE ON SCHEMA public TO other`);
  // Each fits a call more closely than the built-in one does.
  const overloads = [
    'format(text, name, name)',
    'format(text, text, text)',
    'unnest(name[])',
    'unnest(int2[])',
    'to_jsonb(pg_database)',
  ];
  const operators = ['>= oid integer', '= oid regclass', '= oid integer', '* numeric integer'].map((one) =>
    one.split(' '),
  );
  const body = `LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN
    IF current_user <> 'other' THEN RAISE 'trap sprung by % in %', current_user, left(current_query(), 300); END IF; RETURN NULL; END $$`;
  const traps = [
    ...overloads.map((signature) => `CREATE FUNCTION public.${signature} RETURNS text ${body}`),
    ...operators.map(
      ([name, left, right], index) => `CREATE FUNCTION public.trap${index}(${left}, ${right}) RETURNS boolean ${body};
        CREATE OPERATOR public.${name} (LEFTARG = ${left}, RIGHTARG = ${right}, FUNCTION = public.trap${index})`,
    ),
    `CREATE FUNCTION theirs.trap() RETURNS int ${body}; CREATE INDEX ON theirs.own ((id + theirs.trap())); INSERT INTO theirs.own VALUES (1)`,
  ];
  for (const shard of ['a', 'b']) expect(await runAs(trapped, 'other', shard, traps.join(';'))).toEqual([]);
  await init(trapped);
  await init(trapped);
  for (const args of [
    ['status'],
    ['doctor'],
    ['verify'],
    ['recover'],
    ['move', '--key', `${onA}`, '--to', 'b', '--yes'],
  ]) {
    const { out, err } = await trapped.cli(args);
    expect(out + err).not.toContain('trap sprung');
  }
});

test("the witness's records are open to no other role", async () => {
  const home = await bareSite(
    'witness',
    'GRANT CREATE ON DATABASE witness TO other; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app',
  );
  const policy = { witness: { connectionString: home.url('a') }, leaseMs: 3000, shard: 'b' };
  const read = async () => {
    const witness = new Witness(policy as never, 'another system');
    await witness.read().finally(() => witness.close());
  };
  await runAs(home, 'other', 'a', 'CREATE SCHEMA pgyard_witness');
  await expect(read()).rejects.toThrow('the role other owns schema pgyard_witness');
  await home.on('a', 'DROP SCHEMA pgyard_witness');
  await read();
  await home.on('a', 'GRANT USAGE ON SCHEMA pgyard_witness TO PUBLIC');
  for (const role of ['app', 'stranger'])
    expect(await runAs(home, role, 'a', 'UPDATE pgyard_witness.shard SET paused = true')).toBe(DENIED);
});

describe("a move keeps the source's password", () => {
  let moving: Site, role: string;
  const urlOf = (node: string) => (role === 'deploy' ? urlAs(moving, role, node) : moving.url(node));
  const options = (more = {}) => ({ ...moving.options(), source: sourceOf(urlOf('a')), ...more });

  beforeAll(async () => {
    moving = await bareSite(
      'moving',
      `${SCHEMA}; GRANT CREATE ON DATABASE moving TO deploy; ALTER TABLE t OWNER TO deploy; ALTER TABLE r OWNER TO deploy;
       GRANT SET ON PARAMETER session_replication_role TO deploy; CREATE EXTENSION pg_stat_statements`,
    );
    // Before version 16, only a superuser may subscribe.
    const [{ canDelegate }] = await moving.on(
      'a',
      `SELECT to_regrole('pg_create_subscription') IS NOT NULL AS "canDelegate"`,
    );
    role = canDelegate ? 'deploy' : cluster.node('a').options.user;
    if (canDelegate) await everywhere('GRANT pg_create_subscription TO deploy', moving);
    await init(moving, urlOf);
    await moving.pool().query(`INSERT INTO t (k) VALUES (${onA})`);
  });

  test("out of the target's log and statistics, also when it fails", async () => {
    const b = cluster.node('b');
    const password = parseAddress(urlOf('a'), {}).password;
    const mark = randomUUID();
    await moving.on('b', 'SELECT pg_stat_statements_reset()');
    await moving.on('b', `ALTER DATABASE moving SET log_statement = 'ddl'`);
    await b.query(`DO $$ BEGIN RAISE LOG '${mark}'; END $$`);
    const setPeer = (peer: string) =>
      moving.on(
        'a',
        `UPDATE pgyard.map SET document = jsonb_set(document, ARRAY['shards', '0', 'peers', document #>> '{shards,0,primary}'], $1)`,
        [JSON.stringify(peer)],
      );
    // Nothing listens on port 1.
    await setPeer('127.0.0.1:1');
    await expect(move(around(onA), 'b', options())).rejects.toMatchObject({ code: 'PGYARD_PEER_UNREACHABLE' });
    expect((await b.log()).split(mark).at(-1)).not.toContain(password);
    await setPeer(peerOf(cluster.node('a')));

    let log = '';
    await moving.on('b', `ALTER DATABASE moving SET log_statement = 'all'`);
    await move(around(onA), 'b', options({ onProgress: async () => void (log += await b.log()) }));
    expect(await moving.on('b', 'SELECT k FROM t')).toEqual([{ k: onA }]);
    expect(log).toContain('statement: ');
    expect(log).not.toContain(password);
    expect(JSON.stringify(await moving.on('b', 'SELECT query FROM pg_stat_statements'))).not.toContain(password);
  });

  test('out of a log of nested statements, or warns first', async () => {
    const password = parseAddress(urlOf('a'), {}).password;
    await moving.on(
      'a',
      `ALTER DATABASE moving SET pg_stat_statements.track = 'all'; SELECT pg_stat_statements_reset()`,
    );
    const { warnings } = await move(around(onB), 'a', options({ approve: () => false }));
    expect(warnings.some((warning) => warning.includes('password'))).toBe(role === 'deploy');
    expect(JSON.stringify(await moving.on('a', 'SELECT query FROM pg_stat_statements'))).not.toContain(password);
  });
});
