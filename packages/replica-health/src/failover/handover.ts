import { asError, TIMED_OUT, within } from '@pgyard/errors';
import { blocked } from './choose';
import type { Choice } from './choose';
import { inspect } from './inspect';
import type { NodeState } from './inspect';
import { alter, restoreSettings } from './node-settings';
import { observe } from './observe';
import type { Member } from './options';
import { fencePrimary } from './primary-control';
import type { ShardRecord } from './record';
import { catchUpFrom, detach, promote } from './standby-control';
import { follow, onEach } from './reconcile-nodes';
import type { Term } from './term';
import { standbysAmong } from './shard-inspector';

const FENCE_TIMEOUT_MS = 30_000;

/** Takes the recorded handover from its current step to its end. `choose` is given the standbys that were detached. */
export async function continueHandover(
  term: Term,
  from: ShardRecord,
  states: readonly NodeState[],
  choose: (detached: readonly NodeState[]) => Choice,
): Promise<ShardRecord> {
  let record = from;
  for (;;) {
    const { handover } = record;
    switch (handover?.step) {
      case undefined:
        return record;
      case 'draining':
        record = await term.save(
          { ...record, handover: { ...handover, step: 'detaching' } },
          'Detaching the standbys.',
        );
        break;
      case 'detaching': {
        const { target, lossless, vacancy } = await prepareTarget(term, record, states, choose);
        const { name } = target.member;
        record = await term.save(
          { ...record, handover: { planned: handover.planned, step: 'fencing', target: name, lossless, vacancy } },
          `Chose ${name}, which ${lossless ? 'has every acknowledged commit' : 'may lack the last commits'}.`,
        );
        break;
      }
      case 'fencing':
        await runFence(term, record.primary, handover.target, handover.lossless && !handover.planned);
        record = await term.save(
          { ...record, handover: { ...handover, step: 'promoting' } },
          `Promoting ${handover.target}.`,
        );
        break;
      case 'promoting':
        record = await install(term, memberNamed(term, handover.target), states);
    }
  }
}

/** Gives up a handover that has not reached `promoting`. Reconciling the shard then undoes what was done. */
export function giveUp(term: Term, record: ShardRecord, why: string): Promise<ShardRecord> {
  const { handover, primary } = record;
  const others = term.policy.members.map(({ name }) => name).filter((name) => name !== primary);
  return term.save(
    {
      ...record,
      handover: undefined,
      mustReopen: record.mustReopen || handover?.planned,
      strays: handover?.step === 'draining' ? record.strays : others,
    },
    `Gave up the ${handover?.planned ? 'switchover' : 'failover'}: ${why}`,
  );
}

export function memberNamed({ policy }: Term, name: string): Member {
  const member = policy.members.find((one) => one.name === name);
  if (member) return member;
  throw blocked(`the witness names ${name}, which is not in this config.`, 'give every monitor the same config.');
}

async function prepareTarget(
  term: Term,
  { quorum }: ShardRecord,
  states: readonly NodeState[],
  choose: (detached: readonly NodeState[]) => Choice,
): Promise<Choice> {
  const detached = await onEach(term, standbysAmong(states), detach);
  term.signal.throwIfAborted();
  const choice = choose(detached);
  const connection = await term.control(choice.target.member);
  if (choice.target.hasBorrowed) await restoreSettings(connection);
  if (choice.donor) await catchUpFrom(connection, choice.target, choice.donor);
  // Before the promotion, so that its very first commit waits for a standby.
  await alter(connection, { synchronous_standby_names: choice.syncNames, synchronous_commit: quorum.syncCommit });
  return choice;
}

async function runFence(term: Term, from: string, to: string, mayFail: boolean): Promise<void> {
  const { fence, shard } = term.policy;
  if (!fence) return;
  const request = { shard, oldPrimary: memberNamed(term, from).peer, newPrimary: memberNamed(term, to).peer };
  const over = new AbortController();
  const abort = (): void => over.abort();
  await term.renew();
  term.signal.addEventListener('abort', abort);
  try {
    const aborted = new Promise(
      (_resolve, reject) => (over.signal.onabort = () => reject(new Error('it was cut short'))),
    );
    const outcome = await within(FENCE_TIMEOUT_MS, Promise.race([aborted, fence({ ...request, signal: over.signal })]));
    if (outcome === TIMED_OUT) throw new Error(`it took more than ${FENCE_TIMEOUT_MS} ms`);
  } catch (error) {
    abort();
    const problem = `the fence failed: ${asError(error).message}.`;
    if (!mayFail) throw blocked(problem, 'mend it. Nobody is promoted until it succeeds.');
    term.report('warning', problem, 'the detached standbys are fence enough, but do by hand what it should have done.');
  } finally {
    term.signal.removeEventListener('abort', abort);
  }
}

async function install(term: Term, target: Member, states: readonly NodeState[]): Promise<ShardRecord> {
  const others = states.filter(({ member }) => member !== target);
  await onEach(
    term,
    others.filter(({ role, isFenced }) => role === 'primary' && !isFenced),
    fencePrimary,
  );
  const connection = await term.control(target);
  await promote(connection);
  const primary = await inspect(connection, target);
  const record = await observe(term, primary, others);
  await onEach(term, standbysAmong(others), (standbyConnection, standby) =>
    follow(connection, primary, standbyConnection, standby),
  );
  return record;
}
