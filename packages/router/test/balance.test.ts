import { balance } from '../src/cluster/nodes/balance';

test('by latency, the near replica is used until it is busy enough to be the slower', () => {
  const replica = (latencyMs) => ({ config: { weight: 1 }, monitor: { latencyMs }, inFlight: 0, credit: 0 });
  const [near, far] = [replica(1), replica(7)];
  const chosen = [0, 2, 4].map((inFlight) =>
    balance([Object.assign(near, { inFlight }), far], { balancing: 'latency' }),
  );
  expect(chosen.map((node) => node === near)).toEqual([true, true, false]);
});
