import type { RowMemory } from '../cluster/rows/row-memory';
import { firstGuess, isWhole, mayTryAlone, onShard } from '../executors/by-id/guess';
import { isDirect } from '../executors/single/direct-send';
import type { Job } from '../session/job';
import type { Recipient } from '../session/request';
import type { Session } from '../session/session';

/** A statement by id as the direct sender takes it. */
export interface DirectGuess {
  readonly job: ReturnType<typeof onShard>;
  readonly recipient: Recipient;
}

/**
 * Undefined unless the caller's own text can go straight to one likely shard. If the rows are not there, `goOn` gets the
 * job for the rest of the search.
 */
export function directGuess(
  memory: RowMemory,
  session: Session,
  job: Job,
  recipient: Recipient,
  goOn: (rest: Job) => void,
): DirectGuess | undefined {
  const { plan } = job;
  if (plan.kind !== 'by-id' || !mayTryAlone(plan)) return undefined;
  const guess = firstGuess(memory, plan, session.transaction);
  const shard = guess?.shards.length === 1 ? guess.shards[0] : undefined;
  if (!guess || shard === undefined) return undefined;
  const first = onShard(job, shard, guess.by);
  if (!isDirect(session, first)) return undefined;
  session.trace?.found(guess.by);
  return {
    job: first,
    recipient(error, result) {
      if (error || !result || isWhole(plan, result)) recipient(error, result);
      else goOn({ ...job, missed: { shard, by: guess.by, result } });
    },
  };
}
