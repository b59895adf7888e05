import fc from 'fast-check';
import { chooseForFailover } from '../src/failover/choose';
import { parseConninfo, redirect } from '../src/failover/conninfo';
import { quorumOf } from '../src/failover/record';
import { formatSyncRule, parseSyncRule } from '../src/failover/sync-rule';

const view = (name, more = {}) => ({
  member: { name, priority: 1 },
  role: 'replica',
  timeline: 1,
  lsn: 100n,
  standbyName: name,
  conninfo: new Map([['host', 'p']]),
  pinned: [],
  acknowledgers: [],
  syncCommit: 'on',
  ...more,
});
function recordOf(syncNames, standbys, primary = {}) {
  const standbyNames = Object.fromEntries(standbys.map((name) => [name, name]));
  const quorum = quorumOf(view('p', { syncNames, ...primary }), ['p', ...standbys], standbyNames);
  return { primary: 'p', timeline: 1, quorum, standbyNames, floor: '0', seen: { lsn: '100', at: 0, missedAt: 1 } };
}
const choose = (record, views, policy = {}) => chooseForFailover(record, views, { probeIntervalMs: 500, ...policy });

test('a promotion that is called lossless has every acknowledged commit, and leaves too few standbys to acknowledge more', () => {
  const standby = fc.record({ lsn: fc.bigInt(1n, 9n), answers: fc.boolean(), listed: fc.boolean() });
  let promotions = 0;
  fc.assert(
    fc.property(fc.array(standby, { minLength: 1, maxLength: 6 }), fc.integer({ min: 1, max: 3 }), (drawn, count) => {
      const all = drawn.map((one, at) => ({ ...one, name: `s${at}` }));
      const listed = all.filter((one) => one.listed).sort((a, b) => Number(b.lsn - a.lsn));
      fc.pre(listed.length >= count);
      const record = recordOf(
        `ANY ${count} (${listed.map(({ name }) => name)})`,
        all.map(({ name }) => name),
      );
      const views = all.filter(({ answers }) => answers).map(({ name, lsn }) => view(name, { lsn }));
      const attempt = () => choose(record, views, { allowAsync: true });
      if (listed.filter(({ answers }) => !answers).length >= count) return expect(attempt).toThrow();
      promotions++;
      expect(attempt().lossless).toBe(true);
      expect(attempt().target.lsn).toBeGreaterThanOrEqual(listed[count - 1].lsn);
    }),
    { seed: 9, numRuns: 400 },
  );
  expect(promotions).toBeGreaterThan(50);
});

test('priority breaks a tie, and more WAL on an older timeline counts for nothing', () => {
  const record = recordOf('ANY 1 (x, y, z)', ['x', 'y', 'z']);
  const views = [view('x'), view('y', { member: { name: 'y', priority: 5 } }), view('z', { timeline: 0, lsn: 900n })];
  expect(choose(record, views)).toMatchObject({ target: { standbyName: 'y' }, syncNames: 'ANY 1 ("x", "z")' });
});

test.each([
  ['a listed standby is not in the config', recordOf('ANY 1 (x, y, z)', ['x', 'y']), {}, '1 not in the config'],
  [
    'a subscriber matches "*"',
    recordOf('*', ['x', 'y'], { acknowledgers: ['x', 'y', 'sub'] }),
    {},
    '1 not in the config',
  ],
  [
    'two connections share a name',
    recordOf('x, y', ['x', 'y'], { acknowledgers: ['x', 'X'] }),
    {},
    '1 not in the config',
  ],
  ['commits do not wait', recordOf('x, y', ['x', 'y'], { syncCommit: 'local' }), {}, 'asynchronous'],
  ['the rule is newer than their WAL', { ...recordOf('x, y', ['x', 'y']), floor: '101' }, {}, 'has caught up'],
  ['too few standbys would remain', recordOf('2 (x, y)', ['x', 'y']), {}, '1 of the 2'],
  [
    'nobody was watching',
    { ...recordOf('', ['x', 'y']), seen: { lsn: '100', at: 0, missedAt: 60_000 } },
    { maxLossBytes: 1e9 },
    'the loss is unknown',
  ],
])('nobody is promoted if %s', (_case, record, policy, reason) => {
  expect(() => choose(record, [view('x'), view('y')], policy)).toThrow(reason);
});

test("the primary's own name in the rule is no standby", () => {
  expect(choose(recordOf('any 1 (P, X, y)', ['x', 'y']), [view('x'), view('y')]).lossless).toBe(true);
});

test.each([
  ['', ''],
  ['s1,s2', 'FIRST 1 ("s1", "s2")'],
  ['2("a ""b""", "(", 7)', 'FIRST 2 ("a ""b""", "(", "7")'],
  [' any 2 ( * )', 'ANY 2 (*)'],
])('reads synchronous_standby_names = %j', (text, same) => {
  expect(formatSyncRule(parseSyncRule(text))).toBe(same);
});

test.each([
  String.raw`user = rep password='p \'é\\' hostaddr=10.0.0.1 port=1 sslmode=require`,
  `postgresql://rep:p%20'%C3%A9%5C@[::1]:1?sslmode=require`,
])('a standby keeps its credentials when %s is pointed elsewhere', (text) => {
  expect(Object.fromEntries(parseConninfo(redirect(parseConninfo(text), { host: 'new', port: 2 })))).toEqual({
    ...{ user: 'rep', password: "p 'é\\", sslmode: 'require' },
    ...{ host: 'new', port: '2' },
  });
});
