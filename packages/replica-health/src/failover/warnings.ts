import { asError } from '@pgyard/errors';
import type { YardError } from '@pgyard/errors';
import { chooseForFailover } from './choose';
import { upstreamOf } from './conninfo';
import type { NodeState } from './inspect';
import type { Policy } from './options';
import { isSynchronous } from './record';
import type { ShardRecord } from './record';
import { takesAnyone } from './sync-rule';
import { standbysAmong } from './shard-inspector';

type Warning = readonly [message: string, hint: string];

/** The problems that would block a failover or make it lose commits, found while the primary is still up. */
export function warningsAbout(record: ShardRecord, states: readonly NodeState[], policy: Policy): Warning[] {
  const warnings: Warning[] = [];
  const standbys = standbysAmong(states);
  try {
    // Lag is left out: it changes from one probe to the next.
    const level = { ...record, floor: '0', seen: { lsn: '0', at: 0, missedAt: 0 } };
    chooseForFailover(level, standbys, policy);
  } catch (error) {
    warnings.push([
      `if the primary failed now, nobody would be promoted: ${asError(error).message}`,
      (error as YardError).hint,
    ]);
  }
  if (takesAnyone(record.quorum.rule)) {
    warnings.push([
      'synchronous_standby_names has "*", so any replication client, such as a subscription, can acknowledge commits.',
      'name the standbys.',
    ]);
  }
  if (isSynchronous(record.quorum) && states.some(({ hasExemptions }) => hasExemptions)) {
    warnings.push(['a role or a database turns synchronous_commit down.', 'a failover can lose its commits.']);
  }
  for (const { member, pinned } of states.filter((state) => state.pinned.length > 0)) {
    warnings.push([
      `${member.name} has ${pinned.join(', ')} on its command line.`,
      'use postgresql.conf, or a failover may stall.',
    ]);
  }
  for (const { member, conninfo, isStreaming } of standbys) {
    const upstream = upstreamOf(conninfo);
    if (!isStreaming) {
      warnings.push([
        `${member.name} is not streaming.`,
        'if that lasts, see its log. One that has diverged needs "pgyard rejoin".',
      ]);
    } else if (!policy.members.some(({ name }) => name === upstream)) {
      warnings.push([
        `${member.name} streams from ${upstream}, which is no node's address in the config.`,
        'if the nodes cannot reach each other at their URLs, give each a "peer".',
      ]);
    }
  }
  return warnings;
}
