import { asError, YardError } from '@pgyard/errors';
import { setTimeout as sleep } from 'node:timers/promises';
import { blocked, chooseForSwitchover, rank } from './choose';
import { continueHandover, giveUp } from './handover';
import type { NodeState } from './inspect';
import { observe, recordOf } from './observe';
import { whole } from './options';
import type { FailoverOptions, Policy } from './options';
import { waitUntil } from './poll';
import { drain, flush } from './primary-control';
import type { ShardRecord } from './record';
import { reconcileShard } from './reconcile-shard';
import { Term } from './term';
import type { FailoverEvent, Report } from './term';
import { withShard } from './with-shard';
import { primaryAmong, standbysAmong } from './shard-inspector';
import type { ShardInspector } from './shard-inspector';
import type { Entry, Witness } from './witness';

/** The options of `switchover`. */
export interface SwitchoverOptions extends FailoverOptions {
  /** The standby to promote, by `host:port` or name. Default: the streaming one of highest priority. */
  readonly to?: string | undefined;
  /** How long open transactions may go on before they are ended, in ms. Default 300. */
  readonly drainMs?: number | undefined;
  /** Called once the checks have passed. Returning false makes it a dry run. Default: go ahead. */
  readonly approve?: ((plan: SwitchoverResult) => boolean | Promise<boolean>) | undefined;
  /** Called with each step and warning. */
  readonly onEvent?: ((event: FailoverEvent) => void) | undefined;
  /**
   * Aborting it reopens the primary and rejects with `PGYARD_INTERRUPTED`. From the fence on, the switchover finishes
   * instead.
   */
  readonly signal?: AbortSignal | undefined;
}

/** What `switchover` did, or would do. */
export interface SwitchoverResult {
  /** The peer address of the old primary, as `host:port`. */
  readonly from: string;
  /** The peer address of the new primary, as `host:port`. */
  readonly to: string;
  /** False for a dry run, or if `to` was the primary already. */
  readonly applied: boolean;
}

const SETTLE_MS = 10_000;
const SETTLE_POLL_MS = 50;
const REPLAYED = 'pg_last_wal_replay_lsn() >= $1';

/** Hands a healthy primary's role to a standby, and loses no commit. It first finishes or undoes an interrupted one. */
export async function switchover(options: SwitchoverOptions): Promise<SwitchoverResult> {
  const drainMs = whole('drainMs', options.drainMs, 0, 3_600_000) ?? 300;
  const report: Report = (kind, message, hint) =>
    options.onEvent?.({ kind, shard: options.shard, message, ...(hint !== undefined && { hint }) });
  const { signal } = options;
  const switched = withShard(options, async (policy, inspector, witness) => {
    const stored = (await witness.read()).record ?? undefined;
    const plan = planOf(stored, await inspector.inspectAll(), policy, options.to);
    if (options.approve && !(await options.approve(plan))) return plan;
    if (plan.from === plan.to) return plan;

    const term = new Term(policy, witness, await seize(witness, policy, signal), report);
    try {
      if (isUnsettled(term.record)) await settle(term, inspector);
      if (isUnsettled(term.record) || term.record?.primary !== plan.to)
        await handOver(term, inspector, plan.to, drainMs, signal);
      await settle(term, inspector);
      return { ...plan, applied: true };
    } catch (error) {
      await backOut(term, inspector, asError(explained(error, signal)));
      throw error;
    } finally {
      await term.release();
    }
  });
  return switched.catch((error: unknown) => {
    throw explained(error, signal);
  });
}

function explained(error: unknown, signal: AbortSignal | undefined): unknown {
  if (!signal?.aborted || error !== signal.reason) return error;
  const hint = 'nobody was promoted. Run it again when you are ready.';
  return new YardError('PGYARD_INTERRUPTED', 'the switchover was interrupted.', hint, { cause: error });
}

function isUnsettled(record: ShardRecord | undefined): boolean {
  return record?.handover !== undefined || record?.mustReopen === true;
}

function planOf(
  stored: ShardRecord | undefined,
  states: readonly NodeState[],
  policy: Policy,
  wanted: string | undefined,
): SwitchoverResult {
  if (stored?.handover?.step === 'promoting')
    return { from: stored.primary, to: stored.handover.target, applied: false };
  const standbys = standbysAmong(states);
  const record =
    stored && isUnsettled(stored) ? stored : recordOf(stored, livePrimary(stored, states), states, policy, 0);
  const to = wanted === undefined ? preferred(record, standbys) : named(wanted, states);
  if (to !== record.primary) chooseForSwitchover(record, standbys, to, policy);
  return { from: record.primary, to, applied: false };
}

function livePrimary(record: ShardRecord | undefined, states: readonly NodeState[]): NodeState {
  const primary = primaryAmong(states, record?.timeline);
  if (primary) return primary;
  throw blocked('no primary answers, and a switchover needs one.', 'start it, or let "pgyard monitor" fail over.');
}

function preferred(record: ShardRecord, standbys: readonly NodeState[]): string {
  const [best] = rank(record, standbys)
    .filter(({ member, isStreaming }) => member.priority > 0 && (isStreaming || isUnsettled(record)))
    .sort((a, b) => b.member.priority - a.member.priority);
  if (best) return best.member.name;
  throw blocked('no standby that may be promoted is streaming.', 'see "pgyard status".');
}

function named(wanted: string, states: readonly NodeState[]): string {
  const found = states.filter(({ member, standbyName }) =>
    [member.name, member.address, member.peer.host, standbyName].includes(wanted),
  );
  if (found[0] && found.length === 1) return found[0].member.name;
  const problem = found.length > 1 ? `several nodes are called "${wanted}".` : `no node called "${wanted}" answers.`;
  throw blocked(problem, `use one of: ${states.map(({ member }) => member.address).join(', ')}.`);
}

/** Takes the lease. If its holder is in a handover, waits for the lease to expire, in case that process has died. */
async function seize(witness: Witness, { leaseMs }: Policy, signal: AbortSignal | undefined): Promise<Entry> {
  for (const deadline = performance.now() + 2 * leaseMs; performance.now() < deadline; await sleep(SETTLE_POLL_MS)) {
    signal?.throwIfAborted();
    const entry = await witness.acquire(true);
    if (entry) return entry;
  }
  throw blocked('another failover or switchover is under way.', 'see "pgyard monitor --status".');
}

async function handOver(
  term: Term,
  inspector: ShardInspector,
  to: string,
  drainMs: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  const states = await inspector.inspectAll();
  const primary = livePrimary(term.record, states);
  const observed = await observe(term, primary, states);
  const { target } = chooseForSwitchover(observed, standbysAmong(states), to, term.policy);
  if (primary.hasExemptions) {
    term.report(
      'warning',
      'a role or a database turns synchronous_commit down, so the old primary cannot hold back its commits.',
      'keep its clients from overriding the read-only default there, unless they are pools that connect directly.',
    );
  }
  const connection = await term.control(primary.member);
  // Connecting and catching up come first, while writes still flow.
  for (const { member } of standbysAmong(states)) await term.control(member);
  const targetConnection = await term.control(target.member);
  await waitUntil(targetConnection, REPLAYED, [await flush(connection)], 'catch up with the primary', signal);

  const record = await term.save(
    { ...observed, handover: { planned: true, step: 'draining' } },
    `Switching over to ${to}. Closing ${observed.primary} to writes.`,
  );
  await waitUntil(
    targetConnection,
    REPLAYED,
    [await drain(connection, primary, drainMs, signal)],
    'replay the last commits',
    signal,
  );
  await continueHandover(term, record, standbysAmong(states), (detached) => {
    // The last moment to give up: the fence command comes next, and what that does cannot be undone.
    signal?.throwIfAborted();
    return chooseForSwitchover(record, detached, to, term.policy);
  });
}

/** Does a monitor's work until the standbys that answer follow the primary. */
async function settle(term: Term, inspector: ShardInspector): Promise<void> {
  for (const deadline = performance.now() + SETTLE_MS; ; await sleep(SETTLE_POLL_MS)) {
    const states = await inspector.inspectAll();
    await reconcileShard(term, states, undefined);
    const notFollowing = standbysAmong(states).filter(({ member }) => term.record?.strays.includes(member.name));
    if (notFollowing.length === 0 && !isUnsettled(term.record)) return;
    if (performance.now() < deadline) continue;
    const names = notFollowing.map(({ member }) => member.name).join(', ') || 'the shard';
    throw new YardError(
      'PGYARD_SWITCHOVER_UNFINISHED',
      `${term.record?.primary} is the primary, but ${names} has not settled. Commits that need it as a standby wait.`,
      'see its log, and check the "peer" addresses in the config. "pgyard monitor" keeps trying.',
    );
  }
}

async function backOut(term: Term, inspector: ShardInspector, cause: Error): Promise<void> {
  const { record } = term;
  if (!record?.handover?.planned || record.handover.step === 'promoting') return;
  try {
    await giveUp(term, record, cause.message);
    await settle(term, inspector);
  } catch (error) {
    term.report(
      'warning',
      `the primary may still be closed to writes: ${asError(error).message}`,
      'run the switchover again, or a monitor.',
    );
  }
}
