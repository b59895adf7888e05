import { asError } from '@pgyard/errors';
import type { ByIdPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type { FoundBy } from '../cluster/events/events';
import type { AttemptContext } from '../executors/attempt/attempt';
import { firstGuess, isWhole, isWorthLookingUp, mayTryAlone, onShard } from '../executors/by-id/guess';
import { lookUp } from '../executors/by-id/look-up';
import { isDirect } from '../executors/single/direct-send';
import type { Job } from '../session/job';
import type { Recipient } from '../session/request';
import type { Session } from '../session/session';

/** Where the pipeline goes on. */
export interface GuessExits {
  sendDirectly(job: Job, shard: ShardName, recipient: Recipient): void;
  /** With the job for the rest of the search. */
  search(rest: Job): void;
}

/** Sends the caller's own text straight to the one shard where its row is likely to be, if it can. */
export function directGuess(
  { topology, rows }: AttemptContext,
  session: Session,
  job: Job,
  plan: ByIdPlan,
  recipient: Recipient,
  exits: GuessExits,
): void {
  const tryOn = (shards: readonly ShardName[], by: FoundBy, rest: Job): void => {
    const [shard, another] = shards;
    const first = shard !== undefined && another === undefined && onShard(job, shard, by);
    if (!first || !plan.shards.includes(shard) || !isDirect(session, first)) return exits.search(rest);
    session.trace?.found(by);
    exits.sendDirectly(first, shard, (error, result) => {
      if (error || !result || isWhole(plan, result)) recipient(error, result);
      else exits.search({ ...rest, missed: { shard, by, result } });
    });
  };
  if (!mayTryAlone(plan)) return exits.search(job);
  const guess = firstGuess(rows, plan, session.transaction);
  if (guess) return tryOn(guess.shards, guess.by, job);

  const [value, another] = plan.values;
  // The search fails a transaction if its wait is cancelled.
  const isAlone = value !== undefined && another === undefined && !session.transaction;
  if (!isAlone || !plan.lookup || !isWorthLookingUp(plan, 1)) return exits.search(job);
  lookUp(topology, session, job, plan.lookup, value)
    .then((lookedUp) => tryOn(lookedUp, 'lookup', { ...job, lookedUp }))
    .catch((error: unknown) => recipient(asError(error), undefined));
}
