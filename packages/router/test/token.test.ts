import fc from 'fast-check';
import { decodeToken, encodeToken } from '../src/cluster/freshness/token';

const word = fc.nat(2 ** 32 - 1);
const entries = fc.array(fc.record({ shard: word, system: word, timeline: word, lsn: fc.bigInt(0n, 2n ** 64n - 1n) }));

test('a token gives back what went into it, and nothing once a character has changed', () => {
  const property = fc.property(entries, fc.nat(), (given, place) => {
    const token = encodeToken(given);
    expect(decodeToken(token)).toEqual(given);
    const at = place % token.length;
    expect(decodeToken(token.slice(0, at) + (token[at] === 'A' ? 'B' : 'A') + token.slice(at + 1))).toBeUndefined();
  });
  fc.assert(property, { seed: 1 });
});

test('a stored token of format 1 still opens', () => {
  expect(decodeToken('AQAAAAcAAAAIAAAAAgAAABazdNhIN6TP-w')).toEqual([
    { shard: 7, system: 8, timeline: 2, lsn: 0x16b374d848n },
  ]);
});
