// Sends a million distinct statements through a pool and prints the heap, after a collection, every 100,000.
// Usage: node --expose-gc bench/memory.mjs [statements]
import { startStage } from './throughput/stage.mjs';

const STATEMENTS = Number(process.argv[2] ?? 1_000_000);
const STEPS = 10;
const stage = await startStage();
try {
  const pools = [stage.withReplica(), stage.sharded()];
  let sent = 0;
  for (let step = 1; step <= STEPS; step++) {
    const caller = async () => {
      while (sent < (STATEMENTS * step) / STEPS)
        await pools[sent % 2].query(`SELECT name AS n${sent} FROM account WHERE id = ${sent++}`);
    };
    await Promise.all(Array.from({ length: 8 }, caller));
    globalThis.gc();
    const { heapUsed, rss } = process.memoryUsage();
    console.log(
      `${sent} statements: heap ${(heapUsed / 2 ** 20).toFixed(1)} MB, resident ${(rss / 2 ** 20).toFixed(0)} MB`,
    );
  }
} finally {
  await stage.clear();
  await stage.cluster.stop();
}
