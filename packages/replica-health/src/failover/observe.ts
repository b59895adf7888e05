import { isDeepStrictEqual } from 'node:util';
import { blocked } from './choose';
import type { NodeState } from './inspect';
import type { Policy } from './options';
import { quorumOf } from './record';
import type { ShardRecord } from './record';
import type { Term } from './term';
import { standbysAmong } from './shard-inspector';

/** Stores what a failover will need to know once the primary cannot be asked. A new primary ends any handover. */
export function observe(term: Term, primary: NodeState, states: readonly NodeState[]): Promise<ShardRecord> {
  const { record, policy, now } = term;
  const next = recordOf(record, primary, states, policy, now);
  if (next.primary === record?.primary && next.timeline === record.timeline) return term.save(next);
  return term.save(next, `${next.primary} is the primary, on timeline ${next.timeline}.`);
}

export function recordOf(
  before: ShardRecord | undefined,
  primary: NodeState,
  states: readonly NodeState[],
  { members }: Policy,
  now: number,
): ShardRecord {
  const nodes = members.map(({ name }) => name);
  const { timeline, member } = primary;
  if (before) checkSuccession(before, primary, nodes);
  const named = standbysAmong(states).map(({ member: { name }, standbyName }) => [name, standbyName] as const);
  const standbyNames = { ...before?.standbyNames, ...Object.fromEntries(named) };
  const quorum = quorumOf(primary, nodes, standbyNames);
  const lsn = String(primary.lsn);
  const facts = { primary: member.name, timeline, quorum, standbyNames, floor: lsn, seen: { lsn, at: now } };
  if (!before) return { ...facts, strays: [], steps: [] };
  if (timeline === before.timeline) {
    const vacancy = before.vacancy?.left === primary.syncNames ? before.vacancy : undefined;
    return { ...before, ...facts, vacancy, floor: isDeepStrictEqual(quorum, before.quorum) ? before.floor : lsn };
  }
  const { handover } = before;
  return {
    ...before,
    ...facts,
    handover: undefined,
    mustReopen: undefined,
    strays: nodes.filter((node) => node !== member.name),
    vacancy: handover?.step === 'promoting' && handover.target === member.name ? handover.vacancy : undefined,
    failedOverAt: handover?.planned === false ? now : before.failedOverAt,
  };
}

function checkSuccession(before: ShardRecord, { member, timeline }: NodeState, nodes: readonly string[]): void {
  const known = [before.primary, ...Object.keys(before.standbyNames)];
  if (!known.some((node) => nodes.includes(node))) {
    throw blocked(
      `the witness knows this shard by other nodes: ${[...new Set(known)].join(', ')}.`,
      "give a copy of a cluster its own witness. If the addresses have changed, delete the shard's row in pgyard_witness.shard.",
    );
  }
  if (timeline === before.timeline && member.name !== before.primary && nodes.includes(before.primary)) {
    throw blocked(
      `${member.name} is a primary on the same timeline as ${before.primary}, the recorded one.`,
      'stop the one that should not be a primary.',
    );
  }
}
