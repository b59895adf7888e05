import fc from 'fast-check';
import { endOfLastRecord, parseLsn } from '../src/lsn';
import { Rotation } from '../src/rotation';
import { WalSamples } from '../src/wal-samples';

test('an insert position just past a page header means the start of that page', () => {
  const geometry = { pageSize: 8192n, segmentSize: 16n << 20n };
  const end = (text) => endOfLastRecord(parseLsn(text), geometry);
  expect([end('0/23000028'), end('1/2018'), end('1/2028')]).toEqual([0x23000000n, 0x100002000n, 0x100002028n]);
});

test('a replica is never taken for fresher than it is, however many samples there are', () => {
  const growth = fc.array(fc.nat(3), { minLength: 1, maxLength: 6000, size: 'max' });
  const property = fc.property(growth, fc.nat(9000), (steps, replayed) => {
    const samples = new WalSamples();
    let lsn = 0;
    const history = steps.map((step, at) => ({ at, lsn: BigInt((lsn += step)) }));
    for (const sample of history) samples.add(sample);
    const truth = history.findLast((sample) => sample.lsn <= replayed)?.at ?? -Infinity;
    expect(samples.freshAsOf(BigInt(replayed))).toBeLessThanOrEqual(truth);
    expect(samples.freshAsOf(BigInt(lsn))).toBe(steps.length - 1);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test('a lag that swings around the limit takes a replica out once', () => {
  const rotation = new Rotation();
  const states = [100, 1100, 900, 1100, 900, 900, 900, 900, 100, 100, 1100, 100, 100, 100].map((lagMs) => {
    rotation.observe(lagMs, 1000);
    return rotation.isIn ? 'in' : '-';
  });
  expect(states.join('')).toBe('in------------in');
});
