import { OWNERSHIP_CONSTRAINT } from '@pgyard/shard-map';
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { Random } from '../scatter/random';
import { copyIn } from '../support/copy-streams';
import { useTwins } from '../support/twins';
import { withClient } from '../support/yard';
import { COMPARED, EMPTY, KEYS, SCHEMA, SEED, TABLES } from './dataset';
import { WriteGenerator, type Step } from './generate-write';

const CASES = Number(process.env.PGYARD_CASES ?? 150);
const FIRST_SEED = Number(process.env.PGYARD_SEED ?? 1);
const CASES_FOR_EACH_SEED = 10;

const twins = useTwins(SCHEMA, TABLES);

interface Outcome {
  code?: string;
  rowCount?: number | null;
}

async function outcomeOf(client: pg.PoolClient, { text, values, data, ordered }: Step): Promise<Outcome> {
  try {
    if (data !== undefined) return { rowCount: await copyIn(client, text, data, 9) };
    const { command, rowCount, rows, fields } = await client.query({ text, values, rowMode: 'array' });
    const shown = rows.map((row) => JSON.stringify(row));
    const columns = fields.map(({ name, dataTypeID }) => `${name} ${dataTypeID}`);
    return { command, rowCount, columns, rows: ordered ? shown : shown.sort() } as Outcome;
  } catch (error) {
    const { code = String(error), constraint } = error as pg.DatabaseError;
    // A shard's guard refuses the rows whose keys the router could not see.
    const isUnseen = constraint === OWNERSHIP_CONSTRAINT && text.startsWith('merge');
    return { code: isUnseen ? 'PGYARD_GUARD' : code };
  }
}

/** Of several bad rows, a server reports whichever it meets first. */
const isAboutData = ({ code }: Outcome) => /^2[123]/.test(code ?? '');

const CONTENTS = Object.entries(COMPARED)
  .map(
    ([table, columns]) =>
      `select '${table}' as "table", ${KEYS[table] ?? 'null'}::text as key, row(${columns})::text from ${table} t`,
  )
  .join(' union all ');

/** The rows that a shard lacks, or has and should not. */
async function misplacedRows() {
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

test(
  `shards take ${CASES} generated writes and transactions as one server does`,
  async () => {
    const differences: object[] = [];
    const tally: Record<string, number> = {};
    const note = (what: string) => (tally[what] = (tally[what] ?? 0) + 1);
    const pool = twins.pool();

    const runSeed = async (seed: number, ours: pg.PoolClient, theirs: pg.PoolClient) => {
      const generator = new WriteGenerator(new Random(seed));
      await Promise.all([theirs.query(EMPTY), twins.onEachShard(EMPTY)]);
      await Promise.all([theirs.query(SEED), ours.query(SEED)]);
      for (let index = 0; index < CASES_FOR_EACH_SEED; index++) {
        const steps = generator.steps();
        for (const step of steps) {
          const actual = await outcomeOf(ours, step);
          const isRefused = actual.code?.startsWith('PGYARD_');
          // A refusal fails the transaction like any other error.
          const expected = await outcomeOf(theirs, isRefused ? { kind: 'control', text: 'select 1 / 0' } : step);
          if (!isRefused && !isDeepStrictEqual(actual, expected) && !(isAboutData(actual) && isAboutData(expected))) {
            await Promise.all([ours.query('rollback'), theirs.query('rollback')]);
            return differences.push({ seed, ...step, actual, expected });
          }
          if (step.kind === 'control' || actual.code === '25P02') continue;
          note('writes');
          if (isRefused) note(`${actual.code} ${step.kind}`);
          note(isRefused ? 'refused' : actual.code ? 'failed' : actual.rowCount ? 'with rows' : 'without rows');
        }
        const rows = await misplacedRows();
        if (rows.length > 0) return differences.push({ seed, steps, rows });
      }
      const serials = (await twins.onEachShard('select serial from ticket')).flat().map(({ serial }) => serial);
      expect(new Set(serials).size).toBe(serials.length);
    };
    for (let seed = FIRST_SEED; seed < FIRST_SEED + CASES / CASES_FOR_EACH_SEED; seed++) {
      await withClient(pool, (ours) => withClient(twins.plain as never, (theirs) => runSeed(seed, ours, theirs)));
    }

    if (process.env.PGYARD_CASES) console.info(tally, JSON.stringify(differences, null, 1));
    expect(differences).toEqual([]);
    // The generator must go on making writes that are taken, and that change something.
    expect(tally['with rows']).toBeGreaterThan(tally.writes / 2);
    expect(tally.refused ?? 0).toBeLessThan(tally.writes / 5);
  },
  CASES * 1000,
);
