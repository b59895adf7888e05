import { YardError } from '@pgyard/errors';
import { startCluster } from '@pgyard/sandbox';
import { Pool } from 'pg';

import { judge, passes } from '../../scripts/conformance/judge.cjs';
import { readQueries } from '../../scripts/conformance/read-queries.cjs';

let cluster;
let plain;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {} } });
  plain = new Pool(cluster.node('a').options);
});
afterAll(async () => {
  await plain?.end();
  await cluster?.stop();
});

const PAIR = 'FROM (VALUES (1), (2)) t(n)';

// The second statement stands for what a faulty router might answer.
test.each([
  ['equal', `SELECT n ${PAIR}`, `SELECT n ${PAIR} ORDER BY n DESC`],
  ['equal', `SELECT n FROM (SELECT n ${PAIR} ORDER BY n) s`, `SELECT n ${PAIR} ORDER BY n DESC`],
  ['equal', 'SELEC 1', 'SELEC 1'],
  ['different', `SELECT n ${PAIR} ORDER BY n`, `SELECT n ${PAIR} ORDER BY n DESC`],
  ['different', `SELECT n ${PAIR}`, `SELECT 1 AS n ${PAIR}`],
  ['different', 'SELECT 1 AS n', `SELECT n ${PAIR}`],
  ['different', 'SELECT 1 AS n', 'SELECT 1 AS m'],
  ['different', 'SELECT 1::int8 AS n', 'SELECT 1::numeric AS n'],
  ['different', 'SELECT 1.0 AS n', 'SELECT 1.00 AS n'],
  ['different', "SELECT '' AS n", 'SELECT NULL::text AS n'],
  ['different', "SELECT timestamp '2020-01-01 0:0:0.000001'", "SELECT timestamp '2020-01-01 0:0:0.000002'"],
  ['different', 'SELECT 1 AS n', 'SELECT 1 / 0 AS n'],
  ['different', 'SELECT 1 / 0 AS n', 'SELECT 1 AS n'],
])('says %s when %s is answered as %s', async (verdict, text, answeredAs) => {
  const [query] = await readQueries(`-- a comment\r\n\r\n${text}\r\n`);
  const sharded = { query: (config) => plain.query({ ...config, text: answeredAs }) };
  expect(await judge(query, sharded, plain)).toMatchObject({ verdict });
});

test('only an error of our own is a refusal', async () => {
  const [query] = await readQueries('SELECT 1');
  const failingWith = (error) => judge(query, { query: () => Promise.reject(error) }, plain);
  expect(await failingWith(new YardError('PGYARD_UNSUPPORTED', 'no', 'no'))).toMatchObject({ verdict: 'refused' });
  expect(await failingWith(new TypeError('a bug'))).toMatchObject({ verdict: 'different' });
});

test('a run fails on any difference, and on a refusal among the first six', () => {
  const runs = [
    [6, 'refused'],
    [5, 'refused'],
    [6, 'different'],
  ].map(([equal, last]) => passes([...Array(equal).fill('equal'), last]));
  expect(runs).toEqual([true, false, false]);
});
