import { canonicalKey, ShardMap } from '@pgyard/shard-map';
import { keyTypeOf } from '@pgyard/shard-map/internal';
import fc from 'fast-check';

const shards = ['a', 'b', 'c'].map((name) => ({ name, primary: `postgres://app@db-${name}/shop` }));
const by = (distribution) => ({ kind: 'sharded', key: 'k', distribution });
const ranges = [
  { from: '100', to: '200', shard: 'a' },
  { to: '0', shard: 'c' },
  { from: '0', to: '50', shard: 'b' },
];
const entries = [
  { key: '1', shard: 'b' },
  { key: '9007199254740993', shard: 'c' },
];
const map = ShardMap.create({
  shards,
  distributions: [
    { kind: 'range', name: 'ids', keyType: 'integer', ranges },
    { kind: 'list', name: 'closed', keyType: 'integer', entries },
    { kind: 'list', name: 'open', keyType: 'integer', entries, default: 'a' },
  ],
  tables: [{ schema: 'sales', name: 'Order', placement: by('hash') }],
});

test.each([
  ['integer', ' +007\n', 7],
  ['integer', 7n, 7],
  ['integer', -0, 0],
  ['integer', '-0', 0],
  ['integer', '-9223372036854775808', -(2n ** 63n)],
  ['integer', 2 ** 60, 1152921504606847000n],
  ['text', 7, '7'],
  ['text', 'a\ud800', 'a\ufffd'],
  ['uuid', '{A0EEBC999C0B4EF8BB6D6BB9BD380A11}', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'],
])('reads the %s key %p as %p', (type, value, key) => {
  expect(canonicalKey(type, value)).toBe(key);
});

test.each([
  ['integer', ['', '1.0', 1.5, '0x10', '1_000', '9223372036854775808', '\u00a07', NaN, 1e21, true, null, [1]]],
  ['text', ['a\0b', null, undefined, new Date(0), Buffer.from('a'), { toPostgres: () => 'a' }]],
  ['uuid', ['', ' a0eebc999c0b4ef8bb6d6bb9bd380a11', '{a0eebc999c0b4ef8bb6d6bb9bd380a11', 7]],
])('does not guess at a %s key', (type, values) => {
  expect(values.map((value) => canonicalKey(type, value))).toEqual(values.map(() => undefined));
});

test('char(n), numeric and time of day are not key types', () => {
  expect([21, 1043, 2950, 1042, 1700, 1083].map(keyTypeOf)).toEqual(['integer', 'text', 'uuid', ...Array(3)]);
});

test('table names are exact, and unlisted tables are at home', () => {
  expect(map.placementOf('sales', 'Order')).toEqual(by('hash'));
  expect(map.placementOf('sales', 'order')).toEqual({ kind: 'home' });
  expect(map.placementOf('public', 'constructor')).toEqual({ kind: 'home' });
});

test('a range includes its start, not its end, and a gap has no owner', () => {
  const owners = [-1, 0, 49, 50, 100, 200].map((key) => map.ownerOf(by('ids'), 'integer', key));
  expect(owners).toEqual(['c', 'b', 'b', undefined, 'a', undefined]);
});

test('a key that a list lacks goes to its default shard, if it has one', () => {
  expect(map.ownerOf(by('closed'), 'integer', 9007199254740993n)).toBe('c');
  expect(map.ownerOf(by('closed'), 'integer', 2)).toBeUndefined();
  expect(map.ownerOf(by('open'), 'integer', 2)).toBe('a');
  expect(map.ownersOf(by('closed'))).toEqual(['b', 'c']);
});

test('the owners between two bounds include the owner of every key between them', () => {
  const key = fc.oneof(fc.constantFrom(-1, 0, 1, 49, 50, 99, 100, 199, 200), fc.integer({ min: -20, max: 220 }));
  const bound = fc.option(fc.record({ key, inclusive: fc.boolean() }), { nil: undefined });
  fc.assert(
    fc.property(fc.constantFrom('hash', 'ids', 'closed', 'open'), bound, bound, (name, low, high) => {
      const owners = new Set([...map.ownersBetween(by(name), 'integer', low, high), undefined]);
      const last = high ? high.key - Number(!high.inclusive) : 230;
      for (let at = low ? low.key + Number(!low.inclusive) : -30; at <= last; at++) {
        if (!owners.has(map.ownerOf(by(name), 'integer', at))) return false;
      }
      return true;
    }),
    { seed: 3, numRuns: 1000 },
  );
});

test('bounds rule out integer ranges, but never text ranges', () => {
  const [low, high] = [0, 100].map((key) => ({ key, inclusive: false }));
  expect(map.ownersBetween(by('ids'), 'integer', low, high)).toEqual(['b']);
  const halves = [
    { to: 'm', shard: 'a' },
    { from: 'm', shard: 'b' },
  ];
  const words = map.next({ distributions: [{ kind: 'range', name: 'words', keyType: 'text', ranges: halves }] });
  expect(words.ownersBetween(by('words'), 'text', { key: 'n', inclusive: true })).toEqual(['a', 'b']);
});

test('a key of another type than its distribution is refused', () => {
  expect(() => map.ownerOf(by('ids'), 'text', '7')).toThrow(expect.objectContaining({ code: 'PGYARD_KEY_TYPE' }));
});

test('a pinned key leaves its virtual shard, and no other key does', () => {
  const allOnA = map.next({ assignment: Array(1024).fill('a') });
  const pinned = allOnA.next({ pinnedKeys: [{ keyType: 'integer', key: '7', shard: 'c' }] });
  expect([7, 8].map((key) => pinned.ownerOf(by('hash'), 'integer', key))).toEqual(['c', 'a']);
  expect(pinned.ownerOf(by('hash'), 'text', '7')).toBe('a');
  expect([allOnA, pinned].map((each) => each.ownersOf(by('hash')))).toEqual([['a'], ['a', 'c']]);
});

test('a map cannot be changed, and its next version keeps fields that it does not know', () => {
  expect(() => map.shards[0].replicas.push('x')).toThrow();
  const next = new ShardMap(4, { ...map.document, later: 1 }).next({ tables: [] });
  expect(next).toMatchObject({ version: 5, clusterId: map.clusterId, tables: [], document: { later: 1 } });
});

test.each(['postgres://app:secret@db/shop', 'postgres://app@db/shop?password=secret', 'postgres://a@b:secret@db/shop'])(
  'refuses to hold %s',
  (primary) => {
    expect(() => ShardMap.create({ shards: [{ name: 'a', primary }] })).toThrow(
      'shards.a.primary: this URL holds a password.',
    );
  },
);
