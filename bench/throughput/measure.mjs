import { cpus } from 'node:os';

const [WARM_UP_CALLERS, WARM_UP_MS] = [32, 8000];

export const median = (numbers) => [...numbers].sort((a, b) => a - b)[numbers.length >> 1];
const machineBusyMs = () => cpus().reduce((sum, { times }) => sum + times.user + times.nice + times.sys + times.irq, 0);

async function round(operation, callers, ms) {
  await operation.reset?.();
  const latencies = [];
  const [ownBefore, machineBefore, startedAt] = [process.cpuUsage(), machineBusyMs(), performance.now()];
  const caller = async () => {
    for (let now = performance.now(); now < startedAt + ms;) {
      await operation(callers);
      latencies.push(-now + (now = performance.now()));
    }
  };
  await Promise.all(Array.from({ length: callers }, caller));
  const { user, system } = process.cpuUsage(ownBefore);
  const count = latencies.length;
  return {
    perSecond: (count * 1000) / (performance.now() - startedAt),
    p99Ms: Float64Array.from(latencies).sort()[Math.floor(count * 0.99)],
    nodeUs: (user + system) / count,
    machineUs: ((machineBusyMs() - machineBefore) * 1000) / count,
  };
}

/** Until the compiler has done its work, which takes longer for more code and which a server process pays once. */
export async function warmUp(contenders) {
  for (const operation of Object.values(contenders)) await round(operation, WARM_UP_CALLERS, WARM_UP_MS);
}

/**
 * Runs the contenders in turn, round after round, so that whatever else the machine does hits them alike. The first is
 * the baseline, and each ratio compares two contenders within one round. The spread is from quartile to quartile.
 */
export async function compare(contenders, { callers, rounds, ms }) {
  const entries = Object.entries(contenders);
  // Opens the connections that this many callers need.
  for (const [, operation] of entries) await round(operation, callers, ms);
  const samples = entries.map(() => []);
  for (let index = 0; index < rounds; index++) {
    for (const turn of entries.keys()) {
      const at = (turn + index) % entries.length;
      // Backends that have idled are slow at first, which would favour whichever contender ran last.
      await round(entries[at][1], callers, ms / 2);
      samples[at].push(await round(entries[at][1], callers, ms));
    }
  }
  return entries.map(([name], at) => {
    const ratios = samples[at].map(({ perSecond }, index) => perSecond / samples[0][index].perSecond);
    const of = (field) => median(samples[at].map((sample) => sample[field]));
    const sorted = [...ratios].sort((a, b) => a - b);
    const spread = [sorted[rounds >> 2], sorted[rounds - 1 - (rounds >> 2)]];
    // The true median lies between these two with a chance of 95%, whatever the distribution.
    const rank = Math.max(0, Math.floor(rounds / 2 - 0.98 * Math.sqrt(rounds)) - 1);
    return {
      name,
      ratio: median(ratios),
      spread,
      interval: [sorted[rank], sorted[rounds - 1 - rank]],
      perSecond: of('perSecond'),
      p99Ms: of('p99Ms'),
      nodeUs: of('nodeUs'),
      machineUs: of('machineUs'),
    };
  });
}
