// This checkout's throughput beside an earlier commit's, in one process and on the same servers.
// Usage: node bench/against.mjs COMMIT [--callers 1,32] [--rounds 401] [--ms 60] [part of a workload's name…]
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';

import { buildCommit } from '../scripts/build-commit.cjs';
import { compare, warmUp } from './throughput/measure.mjs';
import { startStage } from './throughput/stage.mjs';
import { workloads } from './throughput/workloads.mjs';

const text = (value) => ({ type: 'string', default: value });
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { callers: text('1,32'), rounds: text('401'), ms: text('60') },
});
const [commit, ...named] = positionals;
if (!commit) throw new Error('Name the commit to compare with, as in: node bench/against.mjs e91232a');
const wanted = named.length > 0 ? named : ['point reads', 'keyed reads', 'transaction'];

const earlier = buildCommit(commit);
const earlierPackage = (name) => import(pathToFileURL(join(earlier.dist, name, 'index.js')));
let stage;
try {
  const [{ Pool }, { ShardMap }] = await Promise.all(['router', 'shard-map'].map(earlierPackage));
  // An earlier build cannot read a newer catalog.
  stage = await startStage((options) => ShardMap.create(options));
  for (const [workload, prepare] of Object.entries(workloads)) {
    if (!wanted.some((part) => workload.includes(part))) continue;
    const operationOn = async (pools) => (await prepare({ ...stage, ...pools, proxies: false }, () => {})).pgyard;
    const contenders = {
      [commit]: await operationOn(stage.poolsOf(Pool)),
      'this checkout': await operationOn({}),
    };
    await warmUp(contenders);
    for (const callers of flags.callers.split(',').map(Number)) {
      const [before, now] = await compare(contenders, { callers, rounds: Number(flags.rounds), ms: Number(flags.ms) });
      const interval = now.interval.map((ratio) => ratio.toFixed(3)).join('-');
      const cpu = `${now.nodeUs.toFixed(1)} against ${before.nodeUs.toFixed(1)} µs in Node.js`;
      console.log(`${workload}, ${callers} callers: ${now.ratio.toFixed(3)} (95% interval ${interval}), ${cpu}`);
    }
    await stage.clear();
  }
} finally {
  await stage?.clear();
  await stage?.cluster.stop();
  earlier.remove();
}
