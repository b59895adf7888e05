// How even the ring is, and how much it moves when one shard joins or leaves. Seeded, and not timed.
import fc from 'fast-check';

import { proposeAssignment } from '../dist/shard-map/index.js';

const VIRTUAL_SHARDS = 1024;
const COUNTS = Array.from({ length: 31 }, (_, index) => index + 2);

const drawn = (max) =>
  COUNTS.flatMap((count) =>
    fc.sample(fc.array(fc.integer({ min: 1, max }), { minLength: count, maxLength: count }), {
      seed: count,
      numRuns: 50,
      unbiased: true,
    }),
  );
const moved = (before, after) => before.filter((owner, at) => owner !== after[at]).length;

function measure(weights) {
  const shards = weights.map((weight, index) => ({ name: `s${index}`, weight }));
  const total = weights.reduce((sum, weight) => sum + weight);
  const share = ({ weight }) => (VIRTUAL_SHARDS * weight) / total;
  const before = proposeAssignment(shards.slice(1), VIRTUAL_SHARDS);
  const joined = proposeAssignment(shards, VIRTUAL_SHARDS, before);
  const left = proposeAssignment(shards.slice(1), VIRTUAL_SHARDS, joined);
  const held = ({ name }) => joined.filter((owner) => owner === name).length;
  return {
    error: Math.max(...shards.map((shard) => Math.abs(held(shard) / share(shard) - 1))),
    movement: Math.max(moved(before, joined), moved(joined, left)) / share(shards[0]),
  };
}

for (const [name, clusters] of [
  ['Equal', COUNTS.map((count) => Array(count).fill(1))],
  ['Random, 1 to 2', drawn(2)],
  ['Random, 1 to 4', drawn(4)],
  ['Random, 1 to 10', drawn(10)],
]) {
  const results = clusters.map(measure);
  const worst = (figure) => Math.max(...results.map((result) => result[figure]));
  console.log(
    `| ${name} | ${clusters.length} | ${(100 * worst('error')).toFixed(1)}% | ${worst('movement').toFixed(2)} |`,
  );
}
