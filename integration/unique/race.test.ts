import { groupBy } from '@pgyard/errors';
import { move, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Site } from '../moves/site';
import { tenantOn } from '../support/yard';

const ROUNDS = Number(process.env.PGYARD_ROUNDS ?? 2);
const [VALUES, TENANTS, WORKERS] = [8, 40, 3];
const SHARDS = ['a', 'b', 'c'];
const now = () => Number(process.hrtime.bigint() / 1000n);

let cluster, site, folder;
const racers = new Map();
/** When each killed racer's rows were certainly still there, and when certainly gone. */
const killed = new Map<number, { from: number; to: number }>();

beforeAll(async () => {
  folder = mkdtempSync(join(tmpdir(), 'pgyard-race-'));
  writeFileSync(join(folder, 'log'), '');
  cluster = await startCluster({ shards: { a: {}, b: {}, c: {} } });
  site = await Site.create(cluster, {
    schema: 'create table member (id text primary key, tenant int not null, worker int, email text unique)',
    tables: { member: { key: 'tenant' } },
    shards: SHARDS,
  });
});
afterAll(async () => {
  for (const racer of racers.values()) racer.kill('SIGKILL');
  await site?.close();
  await cluster?.stop();
  rmSync(folder, { recursive: true });
});

const events = () =>
  readFileSync(join(folder, 'log'), 'utf8')
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));

function startRacer() {
  const worker = racers.size + killed.size;
  const settings = { config: site.poolConfig(), worker, values: VALUES, tenants: TENANTS, log: join(folder, 'log') };
  racers.set(worker, fork(join(__dirname, 'racer.cjs'), [JSON.stringify(settings)]));
}

async function progress(steps = 150) {
  const { length } = events();
  await waitFor(() => events().length > length + steps, 'the racers to go on', 60_000);
}

async function replaceOldest(pool) {
  const [worker, racer] = racers.entries().next().value;
  racer.kill('SIGKILL');
  await once(racer, 'exit');
  const left = `select from pg_stat_activity where application_name = 'racer ${worker}'`;
  await waitFor(
    async () => (await Promise.all(SHARDS.map((name) => site.on(name, left)))).flat().length === 0,
    'its sessions to end',
  );
  await waitFor(async () => (await pool.recover()).every(({ outcome }) => outcome !== 'open'), 'recovery');
  const from = now();
  await pool.query('delete from member where worker = $1', [worker]);
  racers.delete(worker);
  killed.set(worker, { from, to: now() });
  startRacer();
}

/** For each try at a value: when its row certainly had the value, and when it may have. */
function tries() {
  return [...groupBy(events(), ({ id }) => id).values()].flatMap((steps) => {
    const at = (name) => steps.find(({ event }) => event === name)?.at;
    const [{ event, email, worker, id, way }] = steps;
    const death = killed.get(worker);
    if (event !== 'asked') return [];
    // A killed racer's row stays, but a change of its key may have been under way.
    const certain = at('took') && [at('took'), at('leaving') ?? death.from];
    const possible = at('refused') ? undefined : [at('asked'), at('left') ?? death?.to];
    return { id, way, email, certain, possible, refused: at('refused') && [at('asked'), at('refused')] };
  });
}

const overlap = (one, other) => one && other && one[0] < other[1] && other[0] < one[1];

test(
  'processes race for the same values while routers are killed and rows move',
  async () => {
    const pool = site.pool();
    for (let worker = 0; worker < WORKERS; worker++) startRacer();
    for (let round = 0; round < ROUNDS; round++) {
      await progress();
      await replaceOldest(pool);
      const [from, to] = [SHARDS[round % 3], SHARDS[(round + 1) % 3]];
      const own = (await site.map()).document.assignment.flatMap((owner, number) => (owner === from ? [number] : []));
      const selection = { kind: 'virtual-shards', virtualShards: own.slice(0, 3) } as const;
      const hooks = {
        copy: () => progress(50),
        compare: () => progress(600),
        'cut-over': () => replaceOldest(pool),
        clean: () => progress(400),
      };
      expect((await move(selection, to, site.options(hooks))).applied).toBe(true);
    }
    await verify(site.options());
    for (const racer of racers.values()) racer.send('stop');
    expect(await Promise.all([...racers.values()].map((racer) => once(racer, 'exit')))).toEqual(
      Array(WORKERS).fill([0, null]),
    );

    const all = tries();
    const [duplicates, falselyRefused] = [[], []];
    for (const same of groupBy(all, ({ email }) => email).values()) {
      for (const one of same) {
        if (same.some((other) => other !== one && overlap(one.certain, other.certain))) duplicates.push(one);
        if (one.refused && !same.some((other) => overlap(one.refused, other.possible))) falselyRefused.push(one);
      }
    }
    const errors = events().filter(({ event }) => event === 'error' || event === 'lost');
    const [took, refused] = [all.filter(({ certain }) => certain).length, all.filter((one) => one.refused).length];
    const codes = [...groupBy(errors, ({ code, way = '' }) => `${code} ${way}`)].map(
      ([code, { length }]) => `${code}: ${length}`,
    );
    if (process.env.PGYARD_ROUNDS) console.info({ took, refused, kills: killed.size, codes });
    expect({ duplicates, falselyRefused }).toEqual({ duplicates: [], falselyRefused: [] });
    // Each of these says to try again.
    expect(
      errors.filter(({ code }) => !['40001', '40P01', 'PGYARD_MOVE_UNDER_WAY', 'PGYARD_MAP_CHANGED'].includes(code)),
    ).toEqual([]);
    expect(Math.min(took, refused)).toBeGreaterThan(100);
    expect(errors.length).toBeLessThan(took / 10);

    const map = await site.map();
    expect((await pool.query('select from member')).rowCount).toBe(0);
    for (const shard of SHARDS) {
      const insert = `insert into member select n, $1, 0, 'v' || n from generate_series(0, ${VALUES - 1}) n`;
      expect((await pool.query(insert, [tenantOn(map, shard)])).rowCount).toBe(VALUES);
      await pool.query('delete from member');
    }
    await verify(site.options());
  },
  120_000 * ROUNDS,
);
