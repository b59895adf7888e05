import { blocked, chooseForFailover } from './choose';
import { upstreamOf } from './conninfo';
import { continueHandover, giveUp, memberNamed } from './handover';
import type { NodeState } from './inspect';
import { observe } from './observe';
import type { ShardRecord } from './record';
import { hearsUpstream, isDetached } from './standby-control';
import { reopen, reconcileNodes } from './reconcile-nodes';
import type { Term } from './term';
import { warningsAbout } from './warnings';
import { primaryAmong, standbysAmong } from './shard-inspector';
import type { ShardInspector } from './shard-inspector';

/**
 * One round of the lease holder's work: brings the shard in line with its record, or fails over. `states` must have
 * been read within this term. Without an `inspector` it only finishes what has begun, as a switchover must even while
 * the monitors are paused. Throws the reason if it is blocked.
 */
export async function reconcileShard(
  term: Term,
  states: readonly NodeState[],
  inspector: ShardInspector | undefined,
): Promise<void> {
  let { record } = term;
  const primary = primaryAmong(states, record?.timeline);
  const recorded = states.find(({ member }) => member.name === record?.primary);
  const isReplaced = primary !== undefined && primary.timeline > (record?.timeline ?? 0);

  if (record?.handover && !isReplaced) {
    const { step, planned } = record.handover;
    if (step === 'promoting' || (!planned && !recorded)) return failOver(term, record, states);
    record = await giveUp(term, record, planned ? 'its process has gone.' : 'the primary answers again.');
  }
  if (record?.mustReopen && recorded?.role === 'primary' && !isReplaced)
    return void (await reopen(term, record, recorded));
  if (primary) {
    record = await observe(term, primary, states);
    if (inspector) for (const warning of warningsAbout(record, states, term.policy)) term.report('warning', ...warning);
    // A pause must not leave detached the standbys that commits wait for.
    const hasDetached = standbysAmong(states).some(isDetached);
    if (!inspector || !term.isPaused || hasDetached) await reconcileNodes(term, record, primary, states);
    return;
  }
  if (!record) {
    throw blocked(
      'no monitor has seen this shard with a primary.',
      'start the primary, or promote a standby yourself.',
    );
  }
  if (recorded) {
    const state =
      recorded.role === 'replica' ? 'is a standby now' : recorded.isFenced ? 'is fenced' : 'is on an old timeline';
    throw blocked(
      `${record.primary} ${state}, and no other primary answers.`,
      'start the new primary, or promote one yourself.',
    );
  }
  if (!inspector) throw blocked(`${record.primary} does not answer.`, 'start it, or let "pgyard monitor" fail over.');
  await considerFailover(term, record, inspector, states);
}

async function considerFailover(
  term: Term,
  from: ShardRecord,
  inspector: ShardInspector,
  states: readonly NodeState[],
): Promise<void> {
  const { policy } = term;
  const standbys = standbysAmong(states);
  const received = standbys.reduce((most, { lsn = 0n }) => (lsn > most ? lsn : most), BigInt(from.seen.lsn));
  const isNews = from.seen.received === undefined || received > BigInt(from.seen.received);
  const seen = { ...from.seen, missedAt: term.now, received: String(received) };
  const record = isNews ? await term.save({ ...from, seen }) : from;
  const missed = inspector.misses.get(memberNamed(term, record.primary))?.count ?? 0;
  if (missed < policy.failedProbes) return;
  if (term.isPaused)
    throw blocked('the primary does not answer, but failover is paused.', 'run "pgyard monitor --resume".');
  if (term.now < (record.failedOverAt ?? -Infinity) + policy.coolDownMs) {
    throw blocked(
      'the primary does not answer, but the last failover is too recent.',
      'wait for the cool-down to end.',
    );
  }
  // Nothing is touched unless the failover can be finished.
  chooseForFailover(record, standbys, policy);

  const direct = standbys.filter(
    ({ conninfo }) => !standbys.some(({ member }) => member.name === upstreamOf(conninfo)),
  );
  const answers = await Promise.allSettled(
    direct.map(async ({ member }) => hearsUpstream(await term.control(member), policy.probeTimeoutMs)),
  );
  for (const answer of answers) {
    if (answer.status === 'rejected') throw answer.reason;
    if (!answer.value) continue;
    throw blocked(
      'the primary does not answer this monitor, but a standby still hears from it.',
      "check this monitor's network.",
    );
  }
  const begun = await term.save(
    { ...record, handover: { planned: false, step: 'detaching' } },
    `${record.primary} has missed ${missed} probes and its standbys have lost it too. Detaching them.`,
  );
  await failOver(term, begun, states);
}

async function failOver(term: Term, record: ShardRecord, states: readonly NodeState[]): Promise<void> {
  await continueHandover(term, record, states, (detached) => chooseForFailover(record, detached, term.policy));
}
