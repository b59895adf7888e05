import type { NodeState } from './inspect';
import { lists, parseSyncRule, sameName, takesAnyone } from './sync-rule';
import type { SyncRule } from './sync-rule';

/**
 * What the witness keeps about a shard, as JSON. Other releases read it, so its field names must not change. Nodes go by
 * their peer addresses, and times are the witness's, in ms.
 */
export interface ShardRecord {
  readonly primary: string;
  readonly timeline: number;
  readonly quorum: Quorum;
  /** Every commit that was acknowledged before `quorum` held lies below this LSN. */
  readonly floor: string;
  readonly seen: LastSeen;
  readonly standbyNames: Readonly<Record<string, string>>;
  readonly handover?: Handover | undefined;
  /** The nodes that do not follow the primary yet. */
  readonly strays: readonly string[];
  /** A switchover was given up, and the primary may still be closed to writes. */
  readonly mustReopen?: boolean | undefined;
  readonly vacancy?: Vacancy | undefined;
  readonly failedOverAt?: number | undefined;
  readonly steps: readonly { readonly at: number; readonly message: string }[];
}

/** The primary's last answer. */
export interface LastSeen {
  readonly lsn: string;
  readonly at: number;
  /** When a monitor first missed it afterwards, or last saw that standbys were still getting WAL from it. */
  readonly missedAt?: number;
  /** The highest LSN that a standby had received by then. */
  readonly received?: string;
}

/** Who can acknowledge the primary's commits. */
export interface Quorum {
  readonly rule: SyncRule;
  readonly syncCommit: string;
  readonly voters: readonly string[];
  /** How many standbys can acknowledge commits but are not in the config, and so cannot be detached. */
  readonly strangers: number;
}

/**
 * A change of primary. Each step is recorded before it is taken, and may be taken again.
 * - `draining`: a switchover is closing the primary to writes.
 * - `detaching`: the standbys are being cut off from it.
 * - `fencing`: the target is chosen, and the operator's fence is running.
 * - `promoting`: there is no way back, and no other target, since this one may already be a primary.
 */
export type Handover = { readonly planned: boolean } & (
  | { readonly step: 'draining' | 'detaching' }
  | {
      readonly step: 'fencing' | 'promoting';
      readonly target: string;
      readonly lossless: boolean;
      readonly vacancy: Vacancy | undefined;
    }
);

/** Former primaries, which get a place in `synchronous_standby_names` once they are back as standbys. */
export interface Vacancy {
  readonly nodes: readonly string[];
  readonly wanted: SyncRule;
  /** The setting as we left it. If it has changed, an operator has taken over. */
  readonly left: string;
}

export function isSynchronous({ rule, syncCommit }: Quorum): boolean {
  return rule.count > 0 && syncCommit !== 'off' && syncCommit !== 'local';
}

export function quorumOf(primary: NodeState, nodes: readonly string[], names: ShardRecord['standbyNames']): Quorum {
  const rule = parseSyncRule(primary.syncNames);
  const voters = nodes.filter((node) => node !== primary.member.name && lists(rule, names[node])).sort();
  const listed = takesAnyone(rule) ? [] : rule.names.filter((name) => !sameName(name, primary.standbyName));
  let strangers = 0;
  for (const name of new Set([...listed, ...primary.acknowledgers].map((one) => one.toLowerCase()))) {
    const connected = primary.acknowledgers.filter((other) => sameName(name, other)).length;
    const ours = voters.filter((node) => sameName(name, names[node])).length;
    strangers += Math.max(0, Math.max(1, connected) - ours);
  }
  return { rule, syncCommit: primary.syncCommit, voters, strangers };
}
