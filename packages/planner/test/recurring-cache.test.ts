import { RecurringCache } from '../src/analyse/recurring-cache';

function cacheOf(entries, newcomers) {
  const cache = new RecurringCache({ bytes: entries, newcomerBytes: newcomers, maxEntryBytes: 8, sizeOf: () => 1 });
  const misses = (keys) => keys.filter((key) => !cache.get(key) && (cache.set(key, { key }), true)).length;
  return { cache, misses };
}
const keys = (prefix, count) => Array.from({ length: count }, (_, n) => `select ${prefix}${n}`);

test('keys that come once do not push out those that recur, and few of them are kept', () => {
  const { cache, misses } = cacheOf(100, 10);
  const regulars = keys('r', 80);
  expect(misses(regulars.flatMap((key) => [key, key]))).toBe(80);
  const strangers = keys('s', 50_000);
  misses(strangers);
  expect(misses(regulars)).toBe(0);
  expect(strangers.filter((key) => cache.get(key))).toHaveLength(10);
});

test('keys that recur further apart than newcomers are kept come to stay', () => {
  const { misses } = cacheOf(5000, 10);
  const cycle = keys('c', 3000);
  expect([misses(cycle), misses(cycle), misses(cycle)]).toEqual([3000, 2990, 0]);
});

test('a key keeps its value when it comes to stay', () => {
  const { cache, misses } = cacheOf(100, 10);
  const value = {};
  cache.set('kept', value);
  expect(cache.get('kept')).toBe(value);
  misses(keys('s', 100));
  expect(cache.get('kept')).toBe(value);
});
