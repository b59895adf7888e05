import { move } from '@pgyard/rebalancer';
import type { DriftEvent } from '@pgyard/router';
import { startCluster, waitFor, type Cluster } from '@pgyard/sandbox';
import pg from 'pg';
import { around, Site } from '../moves/site';
import { createRoles, interceptedClient, loginOf } from '../rights/roles';
import { tenantOn } from '../support/yard';
import { SCHEMA, TABLES } from './site';

const MORE = `
  ALTER TABLE t ADD r int REFERENCES r;
  CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NOTIFY news; RETURN NULL; END';
  CREATE TRIGGER tell AFTER INSERT ON r FOR EACH ROW EXECUTE FUNCTION tell();
  CREATE TRIGGER tell AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION tell()`;
const HOME_ONLY = `CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE here (m mood, k int); CREATE VIEW v AS TABLE here`;

let cluster: Cluster, site: Site, warn: jest.SpyInstance;

/** A pool of a role without any rights. `looks(n)` waits until it has begun n more looks, and so has ended n - 1. */
function watcher() {
  const events: DriftEvent[] = [];
  const asked = { versions: 0, definitions: 0, maps: 0 };
  class Client extends pg.Client {
    query(config, ...rest) {
      if (config.text?.includes('changed(version)')) asked.versions++;
      if (config.text?.includes('pg_get_triggerdef')) asked.definitions++;
      if (config.text?.includes('FROM pgyard.map')) asked.maps++;
      return super.query(config, ...rest);
    }
  }
  site.pool({ ...loginOf('app'), Client }).on('drift', (event) => events.push(event));
  const looks = (count: number) => {
    const wanted = asked.versions + 2 * count - 1;
    return waitFor(() => asked.versions >= wanted, 'the pool to look');
  };
  return { events, asked, looks };
}

const doctor = async () => (await site.cli(['doctor', '--only', 'schema,references', '--json'])).json.findings;

beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
  await createRoles(cluster, { app: '' });
  site = await Site.create(cluster, {
    schema: `${SCHEMA}; ${MORE}`,
    tables: TABLES,
    rows: HOME_ONLY,
    shards: ['a', 'b'],
  });
});
beforeEach(() => void (warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined)));
afterEach(() => (warn.mockRestore(), site.close()));
afterAll(() => cluster?.stop());

test('shards that are alike get no report, and their definitions are read once', async () => {
  const { events, asked, looks } = watcher();
  await looks(2);
  const before = asked.definitions;
  await site.on('a', 'ALTER TABLE here ADD n int');
  await looks(2);
  expect([events, asked.definitions - before, await doctor()]).toEqual([[], 0, []]);
});

test('an index that a pool is building shard by shard is no drift', async () => {
  const { events, looks } = watcher();
  const writer = await site.plain('b').connect();
  await writer.query('BEGIN; DELETE FROM t');
  const building = site.pool().query('CREATE INDEX CONCURRENTLY slow ON t (n)');
  await waitFor(async () => (await site.on('b', `SELECT FROM pg_class WHERE relname = 'slow'`)).length, 'shard b');
  await looks(3);
  await writer.query('COMMIT').finally(() => writer.release());
  await building;
  expect(events).toEqual([]);
});

test('DDL whose commit has yet to reach every shard is no drift', async () => {
  const { events, looks } = watcher();
  let held = [];
  const Client = interceptedClient((text, send) =>
    held && text.startsWith('commit prepared') ? held.push(send) : send(),
  );
  const changing = site.pool({ Client }).query('CREATE TABLE later (k int)');
  await waitFor(() => held.length, 'the last step of the commit');
  await looks(3);
  for (const send of held) send();
  held = undefined;
  await changing;
  expect(events).toEqual([]);
});

test('a move is no drift, and what happened during it is reported afterwards', async () => {
  const { events, asked } = watcher();
  const tenant = tenantOn(await site.map(), 'a');
  await site.pool().query(`INSERT INTO t VALUES (${tenant})`);
  let duringMove;
  const clean = async () => {
    await site.on('b', 'DROP INDEX slow');
    // The pool asks for the map once a second.
    const wanted = asked.maps + 5;
    await waitFor(() => asked.maps >= wanted, 'the time for a report to pass');
    duringMove = [...events];
  };
  await move(around(tenant), 'b', site.options({ clean }));
  expect(duringMove).toEqual([]);
  await waitFor(() => events.length, 'the report');
  expect(events.map(({ object }) => object)).toEqual(['the index USING btree (n) of public.t']);
  await site.on('a', 'DROP INDEX slow');
});

test('a running pool, a new pool and doctor report DDL that reached one shard', async () => {
  const running = watcher();
  await running.looks(1);
  await site.on(
    'a',
    `ALTER TABLE t ADD paid date, ALTER n TYPE bigint, ADD CHECK (k > 0), DISABLE TRIGGER tell; CREATE INDEX ON r (name);
    ALTER TABLE r ALTER name SET DEFAULT 'x'; DROP TRIGGER tell ON r; DROP TABLE later; INSERT INTO r VALUES (1)`,
  );
  const objects = [
    'column n of public.t',
    'column name of public.r',
    'column paid of public.t',
    'table public.later',
    'table public.t',
    'the constraint CHECK ((k > 0)) of public.t',
    'the index USING btree (name) of public.r',
    'trigger tell of public.r',
    'trigger tell of public.t',
  ];
  const fix = expect.stringContaining('pgyard run');
  await waitFor(() => running.events.length, 'the report');
  expect(running.events).toContainEqual({
    at: expect.any(Number),
    object: 'column paid of public.t',
    shards: ['b'],
    message: 'column paid of public.t is on shard a, and not on shard b.',
    fix,
  });
  expect(warn.mock.calls).toEqual([[expect.stringContaining('shard b'), { code: 'PGYARD_SCHEMA_DRIFT', detail: fix }]]);

  const fresh = watcher();
  const [findings] = await Promise.all([doctor(), waitFor(() => fresh.events.length, 'the report'), running.looks(2)]);
  for (const { events } of [running, fresh]) expect(events.map(({ object }) => object).sort()).toEqual(objects);
  expect(findings).toMatchObject(
    ['reference table "r"', ...objects].map((what) => ({ message: expect.stringContaining(what), fix })),
  );
});
