import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { generateQuery, generateView } from '../scatter/generate-query';
import { generateSchema } from '../scatter/generate-schema';
import { Random } from '../scatter/random';
import { outcomeOf, ShardsAndOne } from '../scatter/shards-and-one';
import { SHOP } from '../scatter/shop';

// Shards a and b hold every row here, and own a third each.

let servers;
beforeAll(async () => {
  servers = await ShardsAndOne.start();
});
afterEach(() => servers.disconnect());
afterAll(() => servers?.stop());

async function differences(cases) {
  const { pool, one } = await servers.connect();
  const found = [];
  for (const query of cases) {
    const [actual, expected] = await Promise.all([outcomeOf(pool, query), outcomeOf(one, query)]);
    if (!isDeepStrictEqual(actual, expected)) found.push({ ...query, actual, expected });
  }
  return found;
}

test('reads of every kind see each row once', async () => {
  await servers.load(SHOP, { inMidMove: true });
  const cases = readFileSync(join(__dirname, '../scatter/answers.sql'), 'utf8')
    .split('\n')
    .filter((line) => line !== '' && !line.startsWith('--'))
    .map((line) => line.split(' -- '))
    .map(([text, values]) => ({ text, values: values && JSON.parse(values) }));
  expect(await differences(cases)).toEqual([]);
});

test('generated reads see each row once', async () => {
  const random = new Random(Number(process.env.PGYARD_SEED ?? 8));
  const { dataset, tables } = generateSchema(random);
  await servers.load(dataset, { inMidMove: true });
  const features = await servers.features();
  const view = generateView(random, tables, features, 'v1');
  await servers.everywhere(view.sql);
  tables.push(view.table);
  const count = Number(process.env.PGYARD_CASES ?? 100);
  const cases = Array.from({ length: count }, () => generateQuery(random, tables, features));
  expect(await differences(cases)).toEqual([]);
});
