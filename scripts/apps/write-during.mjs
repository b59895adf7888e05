import { describeOutcomes, outcomeOf } from './compare.mjs';
import { RandomWrites } from './random-writes.mjs';

const FEWEST_CHANGES = 20;

/** Sends each write to the pool and to the unsharded copy until `work` ends, or until the two disagree. */
export async function writeDuring({ oracle, pool }, schema, plan, work) {
  const writes = new RandomWrites(oracle, schema, plan);
  let [isWorking, changes, refused] = [true, 0, 0];
  const write = async () => {
    while (isWorking) {
      const { mayBeRefused, ...statement } = await writes.next();
      const got = await outcomeOf(pool.query(statement));
      if (mayBeRefused && got.text === 'PGYARD_KEY_CHANGE') {
        refused++;
        continue;
      }
      const wanted = await outcomeOf(oracle.query(statement));
      if (wanted.text !== got.text) return [describeOutcomes(statement, wanted, got)];
      if (wanted.changed) changes++;
    }
    return changes < FEWEST_CHANGES ? [`only ${changes} writes changed a row`] : [];
  };
  const [written, worked] = await Promise.allSettled([write(), work().finally(() => (isWorking = false))]);
  for (const { status, reason } of [worked, written]) if (status === 'rejected') throw reason;
  return { problems: written.value, note: `${changes} writes changed rows, ${refused} changes of parent were refused` };
}
