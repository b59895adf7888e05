import fc from 'fast-check';
import pg from 'pg';
import { prepareValue } from 'pg/lib/utils';

import { canonicalKey, ShardMap } from '../src';
import { compareKeys, roundedTimeKey, timeKeyOf, timeNumberOf } from '../src/internal';

const SEEDED = { seed: 17, numRuns: 500 };
const TIME_TYPES = ['date', 'timestamp', 'timestamptz'] as const;
const stored = (type: string) =>
  type === 'date'
    ? fc.bigInt(-2_451_545n, 2_145_031_948n)
    : fc.bigInt(-211_813_488_000_000_000n, 9_223_371_331_199_999_999n);

test.each(TIME_TYPES)('a %s key reads back as itself, and orders as its number does', (type) => {
  fc.assert(
    fc.property(stored(type), stored(type), (left, right) => {
      const key = timeKeyOf(type, left);
      expect(timeNumberOf(type, key)).toBe(left);
      expect(canonicalKey(type, key)).toBe(key);
      expect(compareKeys(type, key, timeKeyOf(type, right))).toBe(Math.sign(Number(left - right)));
    }),
    SEEDED,
  );
});

test.each([false, true])('a Date is the key of the text that pg sends, with parseInputDatesAsUTC %s', (inUtc) => {
  pg.defaults.parseInputDatesAsUTC = inUtc;
  try {
    fc.assert(
      fc.property(fc.date({ noInvalidDate: true }), fc.constantFrom(...TIME_TYPES), (date, type) => {
        expect(canonicalKey(type, date)).toBe(canonicalKey(type, prepareValue(date)));
      }),
      SEEDED,
    );
  } finally {
    pg.defaults.parseInputDatesAsUTC = false;
  }
});

test.each([
  ['date', '2024-02-29T23:30:00.000-08:00', '2024-02-29'],
  ['date', '0044-03-15 BC', '0044-03-15 BC'],
  ['timestamp', '2024-02-29T23:30+05', '2024-02-29 23:30:00'],
  ['timestamp', '2024-02-29', '2024-02-29 00:00:00'],
  ['timestamptz', '2024-02-29T23:30:00.120-08:00', '2024-03-01 07:30:00.12+00'],
  ['timestamptz', '0001-01-01 00:00:00+00:53:28', '0001-12-31 23:06:32+00 BC'],
  ['timestamptz', '-infinity', '-infinity'],
  ['citext', 'José@Example.COM', 'josé@example.com'],
  ['citext', 'Iı東京', 'ii東京'],
] as const)('the %s %j is the key %j', (type, text, key) => {
  expect(canonicalKey(type, text)).toBe(key);
});

test.each([
  ['date', ['01/02/2024', '24-01-02', 'today', '2023-02-29', '0000-01-01', '4714-11-23 BC', 20240101, new Date(NaN)]],
  ['timestamp', ['now', '2024-01-01 24:00:00', '2024-01-01 10:00:60', '2024-01-01 10:00:00.1234565', '294277-01-01']],
  ['timestamptz', ['2024-01-01', '2024-01-01 10:00', '2024-01-01 10:00 IST', '2024-01-01 10:00+16']],
  ['citext', ['É', 'ΟΔΟΣ', 'İ', '\u212a', 'I\u0307', 'J\u0301', 'ǅ', 'Ⓐ', '\u{50000}', 'a\0', new Date(0)]],
] as const)('leaves a %s to the server where it is not certain', (type, values) => {
  expect(values.filter((value) => canonicalKey(type, value) !== undefined)).toEqual([]);
});

test.each([
  ['2024-12-31 23:59:59.5', '2025-01-01 00:00:00'],
  ['1999-12-31 23:59:59.5', '1999-12-31 23:59:59'],
  ['infinity', 'infinity'],
])('timestamp(0) stores %s as %s', (key, rounded) => {
  expect(roundedTimeKey('timestamp', key, 0)).toBe(rounded);
});

test('a map refuses a bound whose instant depends on a time zone', () => {
  const ranges = [{ from: '2024-01-01', shard: 'a' }];
  const distributions = [{ kind: 'range', name: 'years', keyType: 'timestamptz', ranges }] as const;
  expect(() => ShardMap.create({ shards: [{ name: 'a', primary: 'postgres://a/db' }], distributions })).toThrow(
    'is not a key of type timestamptz',
  );
});
