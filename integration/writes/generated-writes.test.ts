import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { Random } from '../scatter/random';
import { modesFor, unlessHung, type Mode } from '../support/modes';
import { useTwins } from '../support/twins';
import { COMPARED, EMPTY, KEYS, SCHEMA, SEED, TABLES } from './dataset';
import { WriteGenerator, type Step } from './generate-write';
import { outcomeOf, type Outcome } from './step-outcome';

const CASES = Number(process.env.PGYARD_CASES ?? 150);
const FIRST_SEED = Number(process.env.PGYARD_SEED ?? 1);
const CASES_FOR_EACH_SEED = 10;

const SETTINGS = ['', '', '', '-c DateStyle=German'];
/** Any other error of ours, such as that of a wait, is a difference. */
const REFUSALS = ['PGYARD_WRITE_SPREAD', 'PGYARD_KEY_CHANGE', 'PGYARD_KEY_MISSING', 'PGYARD_UNSUPPORTED'];

const servers = useTwins(SCHEMA, TABLES);
const databases = useTwins(SCHEMA, TABLES, { onOneServer: true });

/** Of several bad rows, a server reports whichever it meets first. */
const isAboutData = ({ code }: Outcome) => /^2[123]/.test(code ?? '');

const CONTENTS = Object.entries(COMPARED)
  .map(
    ([table, columns]) =>
      `select '${table}' as "table", ${KEYS[table] ?? 'null'}::text as key, row(${columns})::text from ${table} t`,
  )
  .join(' union all ');

/** The rows that a shard lacks, or has and should not. */
async function misplacedRows(twins: typeof servers) {
  const [{ rows: all }, held] = await Promise.all([twins.plain.query(CONTENTS), twins.onEachShard(CONTENTS)]);
  const belongsOn = (shard: string, { table, key }) => {
    const placement = twins.map.placementOf('public', table);
    if (placement.kind !== 'sharded') return placement.kind === 'reference' || shard === twins.map.home;
    return (
      shard ===
      (table === 'tag'
        ? twins.map.ownerOf(placement, 'text', key)
        : twins.map.ownerOf(placement, 'integer', Number(key)))
    );
  };
  return twins.map.shards.flatMap(({ name }, index) => {
    const surplus = new Map<string, number>();
    const count = ({ table, row }, by: number) => surplus.set(table + row, (surplus.get(table + row) ?? 0) + by);
    for (const row of held[index]) count(row, 1);
    for (const row of all) if (belongsOn(name, row)) count(row, -1);
    return [...surplus].filter(([, by]) => by !== 0).map(([row, by]) => `${name} ${by > 0 ? 'has' : 'lacks'} ${row}`);
  });
}

const differences: object[] = [];
const tally: Record<string, number> = {};
const note = (what: string) => (tally[what] = (tally[what] ?? 0) + 1);
const control = (text: string): Step => ({ kind: 'control', text });

/** The first step whose outcome is not one server's. */
async function firstDifference(steps: readonly Step[], ours: pg.PoolClient, theirs: pg.PoolClient) {
  for (const step of steps) {
    const actual = (await unlessHung(outcomeOf(ours, step))) as Outcome;
    const isRefused = REFUSALS.includes(actual.code);
    // A refusal fails the transaction like any other error.
    const expected = await outcomeOf(theirs, isRefused ? control('select 1 / 0') : step);
    if (!isRefused && !isDeepStrictEqual(actual, expected) && !(isAboutData(actual) && isAboutData(expected)))
      return { ...step, actual, expected };
    if (step.kind === 'control' || actual.code === '25P02') continue;
    note('writes');
    if (isRefused) note(`${actual.code} ${step.text}`);
    note(isRefused ? 'refused' : actual.code ? 'failed' : actual.rowCount ? 'with rows' : 'without rows');
  }
}

async function runSeed(seed: number, mode: Mode) {
  const twins = mode.onOneServer ? databases : servers;
  const generator = new WriteGenerator(new Random(seed));
  const open = () => twins.pool({ max: mode.max, options: SETTINGS[seed % SETTINGS.length] });
  let pool = open();
  await Promise.all([twins.plain.query(EMPTY), twins.onEachShard(EMPTY)]);
  await Promise.all([twins.plain.query(SEED), pool.query(SEED)]);
  for (let index = 0; index < CASES_FOR_EACH_SEED; index++) {
    const own = generator.steps();
    const steps = own.length > 1 ? own : [...mode.before.map(control), ...own, ...mode.after.map(control)];
    if (mode.newPool) pool = await pool.end().then(open);
    const [ours, theirs] = await Promise.all([pool.connect(), twins.plain.connect()]);
    const difference = await firstDifference(steps, ours, theirs);
    for (const client of [ours, theirs]) client.release(difference !== undefined);
    const rows = difference ? [] : await misplacedRows(twins);
    if (!difference && rows.length === 0) continue;
    differences.push({ seed, mode: mode.name, ...(difference ?? { steps, rows }) });
    break;
  }
  await pool.end();
  const serials = (await twins.onEachShard('select serial from ticket')).flat().map(({ serial }) => serial);
  expect(new Set(serials).size).toBe(serials.length);
}

test(
  `shards take ${CASES} generated writes and transactions as one server does`,
  async () => {
    for (let seed = FIRST_SEED; seed < FIRST_SEED + CASES / CASES_FOR_EACH_SEED; seed++) {
      for (const mode of modesFor(seed)) await runSeed(seed, mode);
    }

    if (process.env.PGYARD_CASES) console.info(tally, JSON.stringify(differences, null, 1));
    expect(differences).toEqual([]);
    // The generator must go on making writes that are taken, and that change something.
    expect(tally['with rows']).toBeGreaterThan(tally.writes / 2);
    expect(tally.refused ?? 0).toBeLessThan(Math.max(3, tally.writes / 200));
  },
  CASES * modesFor(0).length * 1000,
);
