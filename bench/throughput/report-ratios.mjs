import { compare } from './measure.mjs';

const WARM_UP_ROUNDS = 40;

export function miss(what) {
  console.error(`A target was missed: ${what}`);
  process.exitCode = 1;
}

/** Starts a table. Gives a function that adds each contender's rate to it, as a ratio to the first one's. */
export function reportRatios(flags, targets) {
  console.log('workload  callers  contender    ratio  95% in      ops/s  node µs  machine µs');
  return async (workload, contenders, times = 1) => {
    const options = { rounds: Number(flags.rounds) * times, ms: Number(flags.ms) };
    for (const callers of flags.callers.split(',').map(Number)) {
      // One caller and many take different paths, and the compiler needs some seconds for each.
      await compare(contenders, { ...options, callers, rounds: WARM_UP_ROUNDS });
      const results = await compare(contenders, { ...options, callers });
      for (const { name, ratio, interval, perSecond, nodeUs, machineUs } of results) {
        const [rate, node, machine] = [perSecond, nodeUs, machineUs].map((value) => value.toFixed(0));
        const range = interval.map((value) => value.toFixed(2)).join('-');
        console.log(
          `${workload.padEnd(8)}  ${String(callers).padStart(7)}  ${name.padEnd(12)} ${ratio.toFixed(3)}  ${range} ${rate.padStart(7)} ${node.padStart(8)} ${machine.padStart(11)}`,
        );
        if (ratio < targets[name]) miss(`${workload}, ${name}, ${callers} callers: under ${targets[name]}`);
      }
    }
  };
}
