import { YardError } from '@pgyard/errors';
import type { NodeState } from './inspect';
import type { Policy } from './options';
import { isSynchronous } from './record';
import type { ShardRecord, Vacancy } from './record';
import { formatSyncRule, lists, takesAnyone, withNames } from './sync-rule';

export interface Choice {
  readonly target: NodeState;
  /** A standby with more WAL, from which the target must catch up first. */
  readonly donor: NodeState | undefined;
  /** The old primary can acknowledge nothing more, and the target gets all that it has acknowledged. */
  readonly lossless: boolean;
  /** The target's `synchronous_standby_names`. */
  readonly syncNames: string;
  readonly vacancy: Vacancy | undefined;
}

/** If no monitor was probing for longer than this, the primary's last known position cannot bound the loss. */
const MAX_UNWATCHED_MS = 30_000;

export function blocked(problem: string, hint: string): YardError {
  return new YardError('PGYARD_FAILOVER_BLOCKED', problem, hint);
}

/** The standby to promote if these standbys, and no others, are detached. Throws the reason if none may be. */
export function chooseForFailover(record: ShardRecord, standbys: readonly NodeState[], policy: Policy): Choice {
  const ranked = rank(record, standbys);
  const target = ranked.find(({ member }) => member.priority > 0);
  if (!target) throw blocked('no standby that may be promoted answers.', 'start one, or start the primary.');
  const end = ranked[0]?.lsn ?? 0n;
  const risk = riskOf(record, standbys, end);
  if (risk !== undefined) checkLoss(record, end, policy, risk);
  return { ...succession(record, ranked, target, policy), lossless: risk === undefined };
}

/** A switchover is always lossless: the primary is up, and the target replays all of its WAL first. */
export function chooseForSwitchover(
  record: ShardRecord,
  standbys: readonly NodeState[],
  to: string,
  policy: Policy,
): Choice {
  const ranked = rank(record, standbys);
  const target = ranked.find(({ member }) => member.name === to);
  if (!target) throw blocked(`${to} is not a standby that follows the primary.`, 'see "pgyard status".');
  return { ...succession(record, ranked, target, policy), lossless: true };
}

/** The standbys on the primary's timeline: most WAL first, then by priority. */
export function rank({ timeline }: ShardRecord, standbys: readonly NodeState[]): NodeState[] {
  const ahead = standbys.find((standby) => standby.timeline > timeline);
  if (ahead) {
    throw blocked(
      `${ahead.member.name} is on timeline ${ahead.timeline}, so someone has promoted a node that this monitor cannot see.`,
      'start that node, and list it in the config.',
    );
  }
  return standbys
    .filter((standby) => canBeDetached(standby) && standby.timeline === timeline)
    .sort((a, b) => Number((b.lsn ?? 0n) - (a.lsn ?? 0n)) || b.member.priority - a.member.priority);
}

function canBeDetached({ role, lsn, pinned }: NodeState): boolean {
  return role === 'replica' && lsn !== undefined && !pinned.includes('primary_conninfo');
}

/**
 * Why a promotion could lose commits, if it could. A commit needs `count` voters. If fewer than that stay attached, no
 * more commits are acknowledged, and each acknowledged one is on a detached standby.
 */
function riskOf({ quorum, floor }: ShardRecord, standbys: readonly NodeState[], end: bigint): string | undefined {
  if (!isSynchronous(quorum)) return 'replication is asynchronous';
  const detached = standbys.filter(canBeDetached).map(({ member }) => member.name);
  const attached = quorum.voters.filter((voter) => !detached.includes(voter));
  if (attached.length + quorum.strangers >= quorum.rule.count) {
    const strangers = quorum.strangers > 0 ? [`${quorum.strangers} not in the config`] : [];
    return `some synchronous standbys cannot be detached (${[...attached, ...strangers].join(', ')})`;
  }
  return end < BigInt(floor) ? 'no standby has caught up since the synchronous standbys last changed' : undefined;
}

function checkLoss({ seen }: ShardRecord, end: bigint, { maxLossBytes, probeIntervalMs }: Policy, risk: string): void {
  const hint = 'bring the missing nodes back, accept a loss with --max-loss, or promote a standby yourself.';
  if (maxLossBytes === undefined) throw blocked(`${risk}, so a promotion could lose commits.`, hint);
  if ((seen.missedAt ?? Infinity) - seen.at > MAX_UNWATCHED_MS + probeIntervalMs) {
    throw blocked(`${risk}, and no monitor was watching when the primary failed, so the loss is unknown.`, hint);
  }
  const loss = BigInt(seen.lsn) - end;
  if (loss > maxLossBytes) {
    throw blocked(
      `${risk}, and the best standby lacks ${loss} bytes of WAL, more than the ${maxLossBytes} accepted.`,
      hint,
    );
  }
}

function succession(
  record: ShardRecord,
  ranked: readonly NodeState[],
  target: NodeState,
  policy: Policy,
): Omit<Choice, 'lossless'> {
  const [best = target] = ranked;
  const donor = best.lsn === target.lsn ? undefined : best;
  const { rule, voters } = record.quorum;
  const wanted = record.vacancy?.wanted ?? rule;
  if (wanted.count === 0) return { target, donor, syncNames: '', vacancy: undefined };

  // The old primary is left out while it is away: as a voter that cannot be detached it would block the next failover.
  const others = voters.filter((voter) => voter !== target.member.name);
  let next = withNames(
    { ...wanted, names: takesAnyone(wanted) ? ['*'] : [] },
    others.flatMap((voter) => record.standbyNames[voter] ?? []),
  );
  const followers = ranked.filter((standby) => standby !== target && standby.conninfo.size > 0);
  const live = (): number => followers.filter(({ standbyName }) => lists(next, standbyName)).length;
  for (const { standbyName } of followers) if (live() < wanted.count) next = withNames(next, [standbyName]);
  if (live() < rule.count && isSynchronous(record.quorum) && !policy.allowAsync) {
    throw blocked(
      `the new primary would have ${live()} of the ${rule.count} synchronous standbys that its commits wait for.`,
      'add a standby, or use --allow-async to let it run with fewer until the old primary has rejoined.',
    );
  }
  const syncNames = formatSyncRule({ ...next, count: Math.min(wanted.count, live()) });
  const nodes = [...(record.vacancy?.nodes ?? []).filter((node) => node !== target.member.name), record.primary];
  return { target, donor, syncNames, vacancy: { nodes, wanted, left: syncNames } };
}
