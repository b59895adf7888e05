import { loadParser } from '../src/sql/parse';
import { CAPTURE_AGAIN } from './support/capture';
import { declaredKinds } from './support/declared-kinds';
import { readPairFiles, writePairFile } from './support/pair-files';
import { planPair } from './support/plan-pair';
import { printOutcome } from './support/print-outcome';

// PGYARD_UPDATE_PLANS=1 npx jest packages/planner writes the plans into pairs/, to be reviewed as a diff.
const UPDATE = process.env.PGYARD_UPDATE_PLANS === '1';
const files = readPairFiles();
const titleOf = ({ sql, given }) => (Object.keys(given).length > 0 ? `${sql} ${JSON.stringify(given)}` : sql);

const outcomeOf = (pair) => (pair.outcome ??= planPair(pair));

beforeAll(loadParser);

describe.each(files.map((file) => [file.name, file]))('%s', (_name, file) => {
  if (UPDATE) afterAll(() => writePairFile(file));

  test.each(file.pairs.map((pair) => [titleOf(pair), pair]))('%s', (_title, pair) => {
    const plan = printOutcome(outcomeOf(pair));
    if (UPDATE) pair.plan = plan;
    expect(plan.join('\n')).toBe(pair.plan.join('\n'));
  });
});

describe('there is a pair for each kind of', () => {
  let outcomes;
  beforeAll(() => {
    outcomes = files.flatMap(({ pairs }) => pairs.map(outcomeOf));
  });

  test.each([
    ['Action', ({ statement }) => statement.action.kind, []],
    // The router makes a plan of parts out of a write, once it has the rows and ids, and asks each shard in a search.
    ['Plan', ({ plan }) => plan?.kind, ['parts', 'ask-each']],
    ['Write', ({ plan }) => plan?.write?.kind, []],
    // It adds steps of its own to an index that is built concurrently.
    ['DdlWay', ({ plan }) => (plan?.kind === 'ddl' ? plan.way : undefined), ['claims']],
    ['Need', ({ effects }) => effects?.need, []],
  ])('%s', (typeName, kindOf, neverPlanned) => {
    const seen = outcomes.flatMap((outcome) => kindOf(outcome) ?? []);
    expect(new Set([...seen, ...neverPlanned])).toEqual(new Set(declaredKinds(typeName)));
  });
});

test('a name that was not captured is not planned as an unknown table', () => {
  expect(() => planPair({ sql: 'select * from never_captured', given: {} })).toThrow(CAPTURE_AGAIN);
});
