import { AsyncLocalStorage } from 'node:async_hooks';
import { inspect } from 'node:util';

import { context, SpanStatusCode } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import { readMap, updateMap } from '@pgyard/shard-map';
import Cursor from 'pg-cursor';
import { Registry } from 'prom-client';

import { StatementTrace } from '../../packages/router/src/session/statement-trace';
import { traceStatements } from '../../packages/telemetry/src/opentelemetry';
import { collectMetrics } from '../../packages/telemetry/src/prometheus';
import { NODE, statusOf, useYard, withClient, withCommitUnconfirmed, withReplayPaused } from '../support/yard';

const EVENTS = 'route statement slow retry fallback commit health breaker lag role map'.split(' ');
const SECRET = 'hunter2';

const yard = useYard('sharding', {
  schema: `create function fails_on(node text, code text) returns int stable language plpgsql as $$ begin
    if ${NODE} = node then raise using errcode = code, message = '${SECRET}'; end if; return 1; end $$`,
});
const nameOf = (node: string) => `${yard.cluster.node(node).options.host}:${yard.cluster.node(node).options.port}`;

async function observed(options = {}) {
  const pool = yard.pool({ probeIntervalMs: 100, functions: { fails_on: 'local' }, ...options });
  pool.on('error', () => undefined);
  const seen = Object.fromEntries(EVENTS.map((name) => [name, []]));
  for (const name of EVENTS) pool.on(name, (event) => seen[name].push(event));
  await pool.ready();
  await waitFor(() => pool.status().nodes.every(({ inRotation }) => inRotation), 'the replicas');
  const sees = (name, fields) =>
    waitFor(
      () => seen[name].some((event) => Object.entries(fields).every(([field, value]) => event[field] === value)),
      `${name} ${inspect(fields)}`,
    );
  return { pool, seen, sees };
}

const writeBoth = (db) =>
  db.query('insert into o (id, tenant) values ($1, $2), ($1, $3)', [yard.nextId++, yard.tenant, yard.homeTenant]);

async function shardsWithLastRow() {
  const found = [];
  for (const { name, primary } of yard.cluster.shards) {
    if ((await primary.query('select from o where id = $1', [yard.nextId - 1])).rowCount) found.push(name);
  }
  return found;
}

describe('events', () => {
  test('say where each statement went and why, and a healthy cluster raises no alarm', async () => {
    const { pool, seen } = await observed({ slowMs: 50_000, maxLagMs: 50_000 });
    await yard.insert(pool);
    const ranOn = await yard.nodeOf(pool);
    expect(ranOn).toBe('b1');
    expect(seen.route).toMatchObject([
      { shard: 'b', node: nameOf('b'), role: 'primary', sql: 'insert into o (id, tenant) values ($1, $2)' },
      { shard: 'b', node: nameOf(ranOn), role: 'replica', reason: (await pool.explain(yard.read())).reason },
    ]);
    expect(seen.statement).toMatchObject(seen.route.map(({ id, node }) => ({ id, nodes: [{ node }] })));
    expect(seen.statement.map(({ kind }) => kind)).toEqual(['write', 'read']);
    expect(seen.map).toMatchObject([{ previousVersion: null, shards: ['a', 'b'], move: null }]);
    expect(EVENTS.filter((name) => seen[name].length > 0)).toEqual(['route', 'statement', 'map']);
  });

  test('nothing is traced while nobody listens', async () => {
    const start = jest.spyOn(StatementTrace, 'start');
    const pool = yard.pool();
    pool.once('statement', () => undefined);
    await yard.nodeOf(pool);
    start.mockClear();
    await yard.nodeOf(pool);
    expect(new Set(start.mock.results.map(({ value }) => value))).toEqual(new Set([undefined]));
    start.mockRestore();
  });

  test('reads that share a connection are each reported once', async () => {
    const { pool, seen } = await observed({ multiplex: true, consistency: 'eventual', maxLagMs: 50_000 });
    const pipelined = jest.spyOn(StatementTrace.prototype, 'pipelined');
    const read = () => pool.query('select name from o where tenant = $1 and id = 1', [yard.tenant]);
    await waitFor(
      async () => (await Promise.all([read(), read(), read()])) && pipelined.mock.calls.length > 5,
      'a pipe',
    );
    pipelined.mockRestore();
    expect(seen.statement).toMatchObject(seen.route.map(() => ({ nodes: [{ node: nameOf('b1'), role: 'replica' }] })));
  });

  test('a slow scatter shows which shard was slow', async () => {
    const { pool, seen } = await observed({ slowMs: 400 });
    await writeBoth(pool);
    await pool.query(`select pg_sleep(case when tenant = ${yard.tenant} then 0.4 else 0 end) from o where id = $1`, [
      yard.nextId - 1,
    ]);
    const byShard = Object.fromEntries(seen.slow.at(-1).nodes.map((visit) => [visit.shard, visit.durationMs]));
    expect(byShard.b).toBeGreaterThanOrEqual(400);
    expect(byShard.a).toBeLessThan(byShard.b);
  });

  test('a commit is reported only if it changed several shards', async () => {
    const { pool, seen } = await observed();
    await withClient(pool, async (client) => {
      for (const write of [yard.insert, writeBoth]) {
        await client.query('begin');
        await write(client);
        await client.query('commit');
      }
    });
    expect(seen.commit).toMatchObject([{ outcome: 'committed', sql: 'commit', id: seen.statement.at(-1).id }]);
    expect(seen.commit[0].shards.toSorted()).toEqual(['a', 'b']);
    expect(seen.statement.at(-1)).toMatchObject({ kind: 'control', nodes: [{ role: 'primary' }, { role: 'primary' }] });
  });

  test('a commit that one shard cannot prepare is reported as rolled back', async () => {
    const { pool, seen } = await observed();
    // A transaction that has listened cannot be prepared.
    await yard.primary
      .query(`create function tell() returns trigger language plpgsql as 'begin listen o; return null; end';
      create trigger tell after insert on o for each row execute function tell()`);
    const failure = await writeBoth(pool).catch((error) => error);
    await yard.primary.query('drop function tell cascade');
    expect(failure.message).toContain('cannot PREPARE');
    expect(seen.commit).toMatchObject([{ outcome: 'rolled-back', id: seen.statement.at(-1).id }]);
    expect(await shardsWithLastRow()).toEqual([]);
  });

  test('a commit that a deferred check stops before its two phases is reported as rolled back', async () => {
    const { pool, seen } = await observed();
    await yard.primary
      .query(`create function refuse() returns trigger language plpgsql as 'begin raise division_by_zero; end';
      create constraint trigger refuse after insert on o initially deferred for each row execute function refuse()`);
    const failure = await writeBoth(pool).catch((error) => error);
    await yard.primary.query('drop function refuse cascade');
    expect([failure.message, seen.commit]).toMatchObject(['division_by_zero', [{ outcome: 'rolled-back' }]]);
  });

  test('a commit that no synchronous standby confirms is reported as unknown', async () => {
    const { pool, seen } = await observed();
    const failure = await withCommitUnconfirmed(yard.home, () => writeBoth(pool));
    expect(failure.code).toBe('PGYARD_OUTCOME_UNKNOWN');
    expect(seen.commit).toMatchObject([{ outcome: 'unknown', id: seen.statement.at(-1).id }]);
    await waitFor(async () => (await shardsWithLastRow()).length === 2, 'a sweep to finish the commit');
  });

  test('a read on a primary says what kept it there', async () => {
    const { pool, seen } = await observed();
    await withClient(pool, async (client) => {
      await client.query('begin');
      await yard.insert(client);
      await yard.nodeOf(client);
      await client.query('commit');
    });
    expect(seen.route.at(-1).reason).toContain('its transaction is on the primary');
    expect(seen.statement.at(-1).nodes).toMatchObject([{ reason: 'its transaction has been there' }]);
    expect(seen.fallback).toEqual([]);

    const alone = await observed({ sharding: false, routing: true });
    expect(await yard.nodeOf(alone.pool)).toBe('a');
    expect(alone.seen.route).toMatchObject([{ reason: expect.stringContaining('the shard has no replica') }]);
    expect(alone.seen.fallback).toEqual([]);
  });

  test.each([
    ['40001', 'unavailable'],
    ['25006', 'turned-away'],
  ])('a read that a replica fails with %s is retried, and falls back as %s', async (errorCode, cause) => {
    const { pool, seen } = await observed();
    expect((await pool.query(yard.read(`, fails_on('b1', '${errorCode}')`))).rows[0].node).toBe('b');
    expect(seen.retry).toMatchObject([{ node: nameOf('b1'), cause: 'error', errorCode }]);
    expect(seen.fallback).toMatchObject([{ node: nameOf('b'), cause }]);
    expect(seen.statement).toMatchObject([{ errorCode: undefined, nodes: [{ errorCode }, { errorCode: undefined }] }]);
  });

  test('a replica that is drained or lagging says so', async () => {
    const { pool, seen, sees } = await observed({ maxLagMs: 1500, catchUpMs: 1 });
    pool.drainReplica(nameOf('b1'));
    await yard.nodeOf(pool);
    pool.drainReplica(nameOf('b1'), false);
    await withReplayPaused(yard.replicas, async () => {
      await yard.insert(pool);
      await sees('lag', { node: nameOf('b1'), lagging: true });
      await yard.nodeOf(pool);
    });
    await sees('lag', { node: nameOf('b1'), lagging: false });
    expect(seen.lag.find(({ node }) => node === nameOf('b1')).lagBytes).toBeGreaterThan(0);
    expect(seen.fallback.map(({ cause }) => cause)).toEqual(['draining', 'lagging']);
  });

  test('a read of a write that the replica has not replayed falls back as behind', async () => {
    const { pool, seen } = await observed({ maxLagMs: 50_000, catchUpMs: 1 });
    await withReplayPaused(yard.replicas, async () => yard.find(pool, await yard.insert(pool)));
    expect(seen.fallback).toMatchObject([{ shard: 'b', cause: 'behind' }]);
    expect(seen.route.at(-1).reason).toContain('no replica can take it (behind)');
  });

  test('a read that is stuck on a frozen replica is hedged', async () => {
    const { pool, seen } = await observed({ consistency: 'eventual', maxLagMs: 50_000 });
    await yard.nodeOf(pool);
    await yard.replicas[0].pause();
    expect(await yard.nodeOf(pool).finally(() => yard.replicas[0].resume())).toBe('b');
    expect(seen.retry).toMatchObject([{ node: nameOf('b1'), cause: 'hedge' }]);
  });

  test('a new map is announced, with the move that it has', async () => {
    const { seen, sees } = await observed();
    const map = await readMap(yard.home);
    const move = { from: 'a', to: 'b', phase: 'copy' };
    const cargo = { kind: 'virtual-shards', virtualShards: [map.document.assignment.indexOf('a')] };
    await updateMap(yard.home, map.next({ move: { ...move, cargo, queue: [], done: 0 } }));
    await sees('map', { version: map.version + 1, previousVersion: map.version });
    await updateMap(yard.home, map.next({}).next({}), { asMover: true });
    await sees('map', { version: map.version + 2, previousVersion: map.version + 1 });
    expect(seen.map.map((event) => event.move)).toEqual([null, move, null]);
  });

  test("a cursor's error is reported", async () => {
    const { pool, sees } = await observed();
    await withClient(pool, async (client) => {
      await expect(client.query(new Cursor(yard.read(', 1 / 0'))).read(1)).rejects.toThrow('division');
    });
    await sees('statement', { errorCode: '22012' });
  });

  test('a listener that fails harms neither the statement nor the next listener', async () => {
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    const { pool, seen } = await observed();
    pool.prependListener('route', () => JSON.parse('{'));
    pool.prependListener('statement', () => Promise.reject(new Error('later')));
    expect([await yard.nodeOf(pool), await yard.nodeOf(pool)]).toEqual(['b1', 'b1']);
    expect([seen.route.length, seen.statement.length, warn.mock.calls.length]).toEqual([2, 2, 2]);
    warn.mockRestore();
  });

  test("listeners run in the caller's async context, also after a queue", async () => {
    const { pool } = await observed({ max: 1 });
    const request = new AsyncLocalStorage();
    const heard = [];
    pool.on('route', () => heard.push(request.getStore()));
    await Promise.all([1, 2, 3].map((id) => request.run(id, () => yard.nodeOf(pool))));
    expect(heard).toEqual([1, 2, 3]);
  });
});

function tracing(pool) {
  const exporter = new InMemorySpanExporter();
  const tracerProvider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  const stop = traceStatements(pool, { tracerProvider });
  return { tracer: tracerProvider.getTracer('test'), spans: () => exporter.getFinishedSpans(), stop };
}

test('no value or password is in an event, a span, a metric or an error of ours', async () => {
  const { pool, seen } = await observed({ slowMs: 0 });
  const { spans } = tracing(pool);
  const registry = new Registry();
  collectMetrics(pool, { registry });
  const errors = [];
  const statements = [
    [`select '${SECRET}', $1::text from o where name = $$${SECRET}$$ -- ${SECRET}`, [SECRET]],
    ['select $1::int', [SECRET]],
    [`select 1 from '${SECRET}'`],
    [`select '${SECRET}`],
    [`/* pgyard: key='${SECRET}' */ select * from o`],
    [`/* pgyard: target='${SECRET}' */ select 1`],
    ['insert into o (id, tenant) values (1, $1)', [SECRET]],
    ['insert into o (id, tenant, name) values (1, null, $1)', [SECRET]],
    ['insert into o (id, tenant, name) values (null, 1, $1)', [SECRET]],
    [`update o set name = (select max(name) from o where name <> '${SECRET}')`],
    [`select set_config('app.token', $1, true)`, [SECRET]],
    [`select set_config($1, 'x', true)`, [`app.${SECRET}`]],
    [`select nextval('${SECRET}')`],
    [`set local app.token = ${SECRET}`],
    [`alter role nobody password '${SECRET}'`],
    [yard.read(`, fails_on('b1', '40001')`)],
  ];
  for (const [text, values] of statements) {
    await pool.query(text, values).catch((error) => errors.push(error));
    await pool.explain(text, values).catch((error) => errors.push(error));
  }
  const ours = errors.filter(({ name }) => name === 'YardError');
  expect(seen.slow).toHaveLength(statements.length);
  expect(ours.length).toBeGreaterThan(3);
  expect(inspect(errors)).toContain(SECRET);
  const shown = spans().map(({ name, attributes, events, status }) => [name, attributes, events, status]);
  const told = ours.map(({ message, hint, cause }) => [message, hint, cause]);
  const all = inspect([seen, shown, told], { depth: null, maxArrayLength: null }) + (await registry.metrics());
  expect(all.split('\n').filter((line) => line.includes(SECRET))).toEqual([]);
  expect(all).not.toContain(yard.home.options.password);
});

test("spans are children of the caller's, with one for each node", async () => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  const { pool } = await observed({ max: 1 });
  const { tracer, spans, stop } = tracing(pool);
  const within = (name, text) =>
    tracer.startActiveSpan(name, (span) =>
      pool.query(text).then(
        () => span,
        () => span,
      ),
    );
  const [first, second] = await Promise.all([
    within('first', 'select count(*) from o'),
    within('second', yard.read(`, fails_on('b1', '40001'), fails_on('b', '22000')`)),
  ]);
  context.disable();
  const under = (parent) =>
    spans().filter(({ parentSpanContext }) => parentSpanContext?.spanId === parent.spanContext().spanId);
  const [[scatter], [failed]] = [under(first), under(second)];
  expect(scatter).toMatchObject({ name: 'SELECT', attributes: { 'db.query.text': 'select count(*) from o' } });
  expect(
    under(scatter)
      .map(({ name }) => name)
      .sort(),
  ).toEqual(['replica of a', 'replica of b']);
  expect(failed).toMatchObject({ status: { code: SpanStatusCode.ERROR }, attributes: { 'error.type': '22000' } });
  expect(failed.events.map(({ name }) => name)).toEqual(['pgyard.retry', 'pgyard.fallback']);
  expect(under(failed).map(({ attributes }) => attributes['error.type'])).toEqual(['40001', '22000']);

  const count = spans().length;
  stop();
  await yard.nodeOf(pool);
  expect(spans()).toHaveLength(count);
});

describe('metrics', () => {
  test('count what the pool did', async () => {
    const { pool } = await observed();
    const registry = new Registry();
    const stop = collectMetrics(pool, { registry });
    collectMetrics(yard.pool(), { registry, name: 'second' });
    expect(() => collectMetrics(yard.pool(), { registry })).toThrow('already has');
    await writeBoth(pool);
    await pool.query('select count(*) from o');
    await pool.query(yard.read(`, fails_on('b1', '40001')`));
    await expect(pool.query(yard.read(', 1 / 0'))).rejects.toThrow();
    const b1 = `pool="default",shard="b",node="${nameOf('b1')}"`;
    const text = await registry.metrics();
    expect(text.split('\n')).toEqual(
      expect.arrayContaining([
        `pgyard_node_duration_seconds_count{${b1}} 3`,
        `pgyard_node_errors_total{${b1},code="40001"} 1`,
        'pgyard_statement_errors_total{pool="default",code="22012"} 1',
        'pgyard_statement_duration_seconds_count{pool="default",kind="read"} 3',
        'pgyard_reads_total{pool="default",shard="b",role="replica"} 3',
        'pgyard_reads_total{pool="default",shard="b",role="primary"} 1',
        'pgyard_fallbacks_total{pool="default",shard="b",cause="unavailable"} 1',
        'pgyard_retries_total{pool="default",shard="b",cause="error"} 1',
        'pgyard_read_shards_sum{pool="default"} 4',
        'pgyard_cross_shard_commits_total{pool="default",outcome="committed"} 1',
        'pgyard_cross_shard_commits_total{pool="second",outcome="committed"} 0',
        'pgyard_pool_waiting{pool="default"} 0',
        `pgyard_node_up{${b1}} 1`,
        expect.stringContaining(`pgyard_replica_lag_seconds{${b1}} `),
        expect.stringContaining(`pgyard_replica_lag_bytes{${b1}} `),
      ]),
    );
    stop();
    expect(await registry.metrics()).not.toContain(`pgyard_node_up{${b1}}`);
  });

  test('have a bounded number of error codes', async () => {
    const { pool } = await observed();
    const registry = new Registry();
    collectMetrics(pool, { registry });
    for (let code = 100; code < 160; code++) {
      await pool.query(yard.read(`, fails_on('b1', $1)`), [`ZZ${code}`]).catch(() => undefined);
    }
    const { values } = await registry.getSingleMetric('pgyard_node_errors_total').get();
    expect(values).toHaveLength(51);
    expect(values.at(-1)).toMatchObject({ labels: { code: 'other' }, value: 10 });
  });
});

// This one changes the cluster for good.
test('a primary that dies, is replaced and returns as a replica shows in events and in readiness', async () => {
  const { pool, seen, sees } = await observed();
  const plain = new Pool(yard.primary.options);
  const ready = { ready: true, problems: [] };
  await waitFor(async () => (await plain.readiness()).ready, 'a pool that does not route');
  expect(await pool.readiness()).toEqual(ready);

  // With this file it starts again as a standby.
  const { rows } = await yard.primary.query(
    `select quote_literal(current_setting('data_directory') || '/standby.signal') path`,
  );
  await yard.primary.query(`copy (select where false) to ${rows[0].path}`);
  await yard.primary.query('checkpoint');
  await yard.primary.kill();
  await sees('health', { node: nameOf('b'), healthy: false });
  await sees('breaker', { node: nameOf('b'), from: 'closed', to: 'open' });
  expect(await pool.readiness()).toEqual({ ready: false, problems: ['shard "b" has no primary'] });
  expect(await plain.readiness()).toEqual({ ready: false, problems: ['the server does not answer'] });
  await plain.end();

  await yard.replicas[0].promote();
  await sees('role', { node: nameOf('b1'), from: 'replica', to: 'primary' });
  await waitFor(() => statusOf(pool, yard.replicas[0]).inRotation, 'the new primary');
  expect(await pool.readiness()).toEqual(ready);
  expect(seen.role).toHaveLength(1);

  await sees('breaker', { node: nameOf('b'), from: 'half-open', to: 'open' });
  await yard.primary.start();
  await sees('health', { node: nameOf('b'), healthy: true });
  await sees('role', { node: nameOf('b'), from: 'primary', to: 'replica' });
  await sees('breaker', { node: nameOf('b'), from: 'open', to: 'half-open' });
  await sees('breaker', { node: nameOf('b'), from: 'half-open', to: 'closed' });

  const patient = yard.pool({ maxLagMs: 50_000 });
  await patient.ready();
  await yard.home.kill();
  await waitFor(async () => !(await patient.readiness()).ready, 'the loss');
  expect(await patient.readiness({ need: 'reads' })).toEqual(ready);
  await pool.end();
  expect(await pool.readiness()).toEqual({ ready: false, problems: ['the pool has been ended'] });
});
