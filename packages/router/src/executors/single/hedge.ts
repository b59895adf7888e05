import type { Lease } from '../../cluster/nodes/lease';
import type { Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import { outletOf } from '../attempt/outlet';
import { send } from './send';

const nothing = (): void => undefined;
const noOther = (): Promise<Lease> => Promise.reject(new Error('a hedge is tried once'));

/** Not if its rows are handed on as they come, since two nodes would then both give theirs. */
export function mayHedge(attempt: Attempt, { onReplica, inTransaction }: Lease): boolean {
  const { effects, request } = attempt.job;
  return onReplica && !inTransaction && effects.need === 'replica' && !request.submittable && !outletOf(attempt);
}

/**
 * Sends an autocommit read to a replica, and once more to another node if that replica stops answering probes or takes longer
 * than `hedgeAfterMs`. The first answer wins, so a replica that is only slow loses no work.
 */
export function sendHedged(attempt: Attempt, first: Lease): Promise<Answer> {
  const { session, job } = attempt;
  const { hedgeAfterMs } = first.shard.options;
  return new Promise((resolve, reject) => {
    let spare: Lease | undefined;
    let hedging: Promise<void> | undefined;
    let isOver = false;

    const finish = (): void => {
      isOver = true;
      clearTimeout(timer);
      first.suspect = undefined;
      // A connection that is still busy is cancelled and closed.
      if (spare) session.leases.end(spare);
      spare = undefined;
    };
    const win = (result: Answer): void => {
      finish();
      resolve(result);
    };
    const hedge = async (mayFallBack: boolean): Promise<void> => {
      const { shard } = first;
      const requirement = session.requirement(shard, job.route, job.request);
      const avoid = new Set([...attempt.avoid, first.node]);
      let lease = await session.leases.replica(shard, requirement, avoid);
      if (!lease && mayFallBack && !isOver) lease = await session.leases.spareOnPrimary(shard);
      spare = lease && (await session.leases.admit(lease, job.basis?.map.version, noOther));
      if (isOver) return finish();
      if (!spare) return;
      session.trace?.hedged(attempt, first, spare);
      win(await send(attempt, spare, job.request));
    };
    const start = (mayFallBack: boolean): void => {
      if (isOver || !attempt.retries.take()) return;
      hedging = Promise.resolve(hedging)
        .then(() => (isOver || spare ? undefined : hedge(mayFallBack)))
        .catch(nothing);
    };

    const timer = hedgeAfterMs === undefined ? undefined : setTimeout(start, hedgeAfterMs, false);
    first.suspect = () => start(true);
    if (attempt.isOverdue) start(true);
    (attempt.sent ?? send(attempt, first, job.request)).then(win, (error: Error) => {
      void Promise.resolve(first.connection.failure && hedging).then(() => {
        finish();
        reject(error);
      });
    });
  });
}
