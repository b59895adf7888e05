import { startCluster } from '@pgyard/sandbox';
import { canonicalKey, ShardMap } from '@pgyard/shard-map';
import { virtualShardOf } from '@pgyard/shard-map/internal';
import fc from 'fast-check';

const SQL_TYPES = { integer: 'int8', text: 'text', uuid: 'uuid' };
const HASHES = { integer: 'hashint8extended', text: 'hashtextextended', uuid: 'uuid_hash_extended' };
// Far more bits than any map uses.
const BUCKETS = 2 ** 30;

const int8 = fc.oneof(
  fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
  fc.maxSafeInteger().map(BigInt),
  fc.integer().map(BigInt),
);
const integers = fc.oneof(
  int8,
  int8.map(String),
  fc.maxSafeInteger(),
  fc.nat().map((key) => `\t+00${key} `),
  fc.bigInt({ min: 2n ** 53n, max: 2n ** 62n }).map(Number),
);
const texts = fc.oneof(
  { weight: 20, arbitrary: fc.string({ unit: 'binary', maxLength: 20 }).map((text) => text.replaceAll('\0', '')) },
  { weight: 20, arbitrary: fc.string({ maxLength: 40, size: 'max' }) },
  { weight: 1, arbitrary: fc.nat(500).map((length) => `${'€'.repeat(length)}\udc00`) },
);
const uuids = fc
  .tuple(fc.uuid(), fc.nat(3))
  .map(([id, form]) => [id, id.toUpperCase(), `{${id}}`, id.replaceAll('-', '')][form]);
const KEYS = { integer: integers, text: texts, uuid: uuids };

let cluster;
let node;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {} }, icuLocale: 'en-US' });
  node = cluster.node('a');
});
afterAll(() => cluster?.stop());

test.each([
  ['integer', 40_000],
  ['text', 40_000],
  ['uuid', 20_000],
])('reads and hashes %s keys as the server does, for %d keys', async (type, numRuns) => {
  const values = fc.sample(KEYS[type], { seed: 1, numRuns });
  const { rows } = await node.query(
    `SELECT k::text AS key, (${HASHES[type]}(k, 0) & ${BUCKETS - 1})::int AS hash
     FROM unnest($1::${SQL_TYPES[type]}[]) WITH ORDINALITY t(k, n) ORDER BY n`,
    [values],
  );
  expect(rows).toHaveLength(numRuns);
  const wrong = values.filter((value, at) => {
    const key = canonicalKey(type, value);
    return String(key) !== rows[at].key || virtualShardOf(type, key, BUCKETS) !== rows[at].hash;
  });
  expect(wrong.slice(0, 5)).toEqual([]);
});

test.each([0, 7, -1, 32_767, -32_768])('%d is one key as number, string and bigint, at every width', async (key) => {
  const { rows } = await node.query(
    `SELECT DISTINCT (hash & 1023)::int AS bucket
     FROM unnest(ARRAY[hashint2extended($1, 0), hashint4extended($2, 0), hashint8extended($3, 0)]) hash`,
    [key, key, key],
  );
  for (const value of [key, String(key), BigInt(key)]) {
    expect(rows).toEqual([{ bucket: virtualShardOf('integer', canonicalKey('integer', value), 1024) }]);
  }
});

test('accepts no spelling that the server rejects', async () => {
  const spoil = (text) =>
    fc
      .tuple(fc.nat(text.length), fc.constantFrom(...'-+ {}0g.\n\v\u00a0'))
      .map(([at, character]) => text.slice(0, at) + character + text.slice(at));
  const samples = { integer: ['12', '922337203685477580'], uuid: ['a0eebc999c0b4ef8bb6d6bb9bd380a11'] };
  for (const [type, valid] of Object.entries(samples)) {
    const spellings = fc.constantFrom(...valid).chain(spoil);
    const accepted = fc
      .sample(fc.oneof(spellings, spellings.chain(spoil)), { seed: 2, numRuns: 5000 })
      .filter((text) => canonicalKey(type, text) !== undefined);
    expect(accepted.length).toBeGreaterThan(20);
    const { rows } = await node.query(`SELECT $1::${SQL_TYPES[type]}[]::text[] AS keys`, [accepted]);
    expect(rows[0].keys).toEqual(accepted.map((text) => String(canonicalKey(type, text))));
  }
});

describe.each([
  ['integer', 'int8', ['-5', '9007199254740993']],
  ['integer', 'int4', ['0', '1000']],
  ['text', 'varchar(600)', ['O\'B\\"{,} $1', '\uffff']],
  ['uuid', 'uuid', ['40000000-0000-0000-0000-000000000000', 'c0000000-0000-0000-0000-000000000000']],
])('for %s keys in a column of %s', (keyType, column, [low, high]) => {
  const entries = [
    { key: low, shard: 'b' },
    { key: high, shard: 'c' },
  ];
  const ranges = [
    { to: low, shard: 'a' },
    { from: low, to: high, shard: 'b' },
    { from: high, shard: 'a' },
  ];
  const map = ShardMap.create({
    shards: ['a', 'b', 'c'].map((name) => ({ name, primary: `postgres://${name}/d`, weight: name === 'c' ? 0 : 1 })),
    distributions: [
      { kind: 'range', name: 'range', keyType, ranges },
      { kind: 'list', name: 'list', keyType, entries },
      { kind: 'list', name: 'list with a default', keyType, entries, default: 'b' },
    ],
  }).next({ pinnedKeys: entries.map((entry) => ({ ...entry, keyType })) });

  beforeAll(async () => {
    const keys = fc.sample(column === 'int4' ? fc.integer() : KEYS[keyType], { seed: 3, numRuns: 1000 });
    await node.query(`DROP TABLE IF EXISTS t; CREATE TABLE t ("the key" ${column})`);
    await node.query(`INSERT INTO t SELECT unnest($1::${column}[])`, [[...keys, low, high, null]]);
  });

  test.each(['hash', 'range', 'list', 'list with a default'])('servers and routers agree on a %s', async (name) => {
    const placement = { kind: 'sharded', key: 'the key', distribution: name };
    for (const { name: shard } of map.shards) {
      const owned = map.ownershipSql(placement, keyType, shard, '"the key"');
      const { rows } = await node.query(`SELECT "the key"::text AS key, ${owned} AS owned FROM t`);
      const ours = (key) => key !== null && map.ownerOf(placement, keyType, canonicalKey(keyType, key)) === shard;
      expect(rows).toHaveLength(1003);
      expect(rows.filter((row) => row.owned !== ours(row.key))).toEqual([]);
      // A row filter takes only what is immutable and built in.
      await node.query(`CREATE PUBLICATION p FOR TABLE t WHERE ${owned}; DROP PUBLICATION p`);
    }
  });
});
