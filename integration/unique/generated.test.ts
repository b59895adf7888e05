import { isDeepStrictEqual } from 'node:util';
import { Random } from '../scatter/random';
import { modesFor, unlessHung, type Mode } from '../support/modes';
import { useTwins } from '../support/twins';
import { sharded } from '../support/yard';
import { outcomeOf } from '../writes/step-outcome';
import { CaseGenerator } from './generate-case';

const CASES = Number(process.env.PGYARD_CASES ?? 180);
const FIRST_SEED = Number(process.env.PGYARD_SEED ?? 1);
const CASES_FOR_EACH_SEED = 20;
const ALL = { kind: 'control', text: 'select * from t order by id', ordered: true };

const servers = useTwins('', [sharded('t', 'k')]);
const databases = useTwins('', [sharded('t', 'k')], { onOneServer: true });
const differences: object[] = [];
const tally: Record<string, number> = {};

/** Of several bad rows, a server reports whichever it meets first. */
const isAboutRows = ({ code }: { code?: string }) => code === '23505' || code === '21000';

async function runSeed(seed: number, mode: Mode) {
  const twins = mode.onOneServer ? databases : servers;
  const generator = new CaseGenerator(new Random(seed));
  let pool = twins.pool({ max: mode.max });
  await Promise.all([twins.plain.query(generator.schema), pool.query(generator.schema)]);
  const control = (text: string) => ({ kind: 'control', text });
  for (let index = 0, isSame = true; index < CASES_FOR_EACH_SEED && isSame; index++) {
    const own = generator.steps();
    const steps = own.length > 1 ? own : [...mode.before.map(control), ...own, ...mode.after.map(control)];
    if (mode.newPool) pool = await pool.end().then(() => twins.pool({ max: mode.max }));
    const clients = await Promise.all([pool.connect(), twins.plain.connect()]);
    for (const step of [...steps, ALL]) {
      const actual = (await unlessHung(outcomeOf(clients[0], step))) as { code?: string };
      const expected = await outcomeOf(clients[1], step);
      const what = `${step.kind} ${actual.code ?? 'done'}`;
      tally[what] = (tally[what] ?? 0) + 1;
      isSame = isDeepStrictEqual(actual, expected) || (isAboutRows(actual) && isAboutRows(expected));
      if (isSame) continue;
      differences.push({ seed, mode: mode.name, constraints: generator.constraints, steps, step, actual, expected });
      break;
    }
    for (const client of clients) client.release(!isSame);
  }
  await pool.end();
}

test(
  `shards take ${CASES} generated writes under generated unique constraints as one server does`,
  async () => {
    for (let seed = FIRST_SEED; seed < FIRST_SEED + CASES / CASES_FOR_EACH_SEED; seed++)
      for (const mode of modesFor(seed)) await runSeed(seed, mode);
    if (process.env.PGYARD_CASES) console.info(tally, differences.map((one) => JSON.stringify(one)).join('\n\n'));
    expect(differences).toEqual([]);
    // The generator must go on making both duplicates and rows.
    for (const what of ['insert 23505', 'insert done', 'upsert done', 'draw done'])
      expect(tally[what]).toBeGreaterThan(CASES / 50);
  },
  CASES * modesFor(0).length * 1000,
);
