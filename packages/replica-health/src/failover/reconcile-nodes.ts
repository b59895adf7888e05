import type { AdminConnection } from '@pgyard/connection';
import { asError, sqlStateOf } from '@pgyard/errors';
import { upstreamOf } from './conninfo';
import type { NodeState } from './inspect';
import { alter, restoreSettings } from './node-settings';
import { endStuckCommits, NO_STANDBY, fencePrimary } from './primary-control';
import type { ShardRecord } from './record';
import { isDetached, reloadUntil, pointAt } from './standby-control';
import { formatSyncRule, lists, parseSyncRule, takesAnyone, withNames } from './sync-rule';
import type { Term } from './term';
import { standbysAmong } from './shard-inspector';

const CHECKPOINT_WAIT_MS = 500;
const QUERY_CANCELED = '57014';

/** Works on several nodes at once. One that fails is reported and left out of the results. */
export async function onEach<T>(
  term: Term,
  states: readonly NodeState[],
  work: (connection: AdminConnection, state: NodeState) => Promise<T>,
): Promise<T[]> {
  const outcomes = await Promise.allSettled(states.map(async (state) => work(await term.control(state.member), state)));
  return outcomes.flatMap((outcome) => {
    if (outcome.status === 'fulfilled') return [outcome.value];
    term.report('warning', asError(outcome.reason).message);
    return [];
  });
}

/** Brings the other nodes into line with a primary that answers. It is called again until nothing is left to do. */
export async function reconcileNodes(
  term: Term,
  from: ShardRecord,
  primary: NodeState,
  states: readonly NodeState[],
): Promise<ShardRecord> {
  const others = states.filter((state) => state !== primary);
  const connection = await term.control(primary.member);
  const settled = await onEach(term, others, async (nodeConnection, state) => {
    if (state.role === 'primary') return keepFenced(term, nodeConnection, state).then(() => []);
    if (state.hasBorrowed) await restoreSettings(nodeConnection);
    const { name } = state.member;
    if (from.strays.includes(name))
      return (await repointStandby(connection, primary, nodeConnection, state)) ? [name] : [];
    if (isDetached(state)) await follow(connection, primary, nodeConnection, state);
    return [];
  });
  let record = from;
  for (const name of settled.flat()) {
    const strays = record.strays.filter((node) => node !== name);
    record = await term.save({ ...record, strays }, `${name} follows ${record.primary}.`);
  }
  return restoreSyncStandby(term, record, connection, standbysAmong(others));
}

/** Undoes the draining of a primary whose switchover was given up. */
export async function reopen(term: Term, record: ShardRecord, primary: NodeState): Promise<ShardRecord> {
  await restoreSettings(await term.control(primary.member));
  return term.save({ ...record, mustReopen: undefined }, `${record.primary} takes writes again.`);
}

export async function follow(
  primaryConnection: AdminConnection,
  primary: NodeState,
  connection: AdminConnection,
  standby: NodeState,
): Promise<void> {
  await primaryConnection.rows(
    `select pg_create_physical_replication_slot($1::text::name, true)
     where $1 <> '' and not exists (select from pg_replication_slots where slot_name = $1)`,
    [standby.slot],
  );
  await pointAt(connection, standby, primary.member.peer);
  const streams = `select status = 'streaming' and received_tli = $1 from pg_stat_wal_receiver`;
  if (standby.conninfo.size > 0) await reloadUntil(connection, streams, [primary.timeline]);
}

async function keepFenced(term: Term, connection: AdminConnection, former: NodeState): Promise<void> {
  const isSealed = former.syncNames === NO_STANDBY || former.pinned.some((name) => name.startsWith('synchronous'));
  if (former.isFenced && isSealed) return endStuckCommits(connection);
  await fencePrimary(connection, former);
  term.report('info', `Shut out ${former.member.name}, a former primary.`, 'bring it back with "pgyard rejoin".');
}

/** True once the standby streams from the primary, and any role can tell. */
async function repointStandby(
  primaryConnection: AdminConnection,
  primary: NodeState,
  connection: AdminConnection,
  standby: NodeState,
): Promise<boolean> {
  if (upstreamOf(standby.conninfo) !== primary.member.name || !standby.isStreaming) {
    const { lacksSlot } = await primaryConnection.row<{ lacksSlot: boolean }>(
      `select $1 <> '' and not exists (select from pg_replication_slots where slot_name = $1) as "lacksSlot"`,
      [standby.slot],
    );
    if (lacksSlot || upstreamOf(standby.conninfo) !== primary.member.name)
      await follow(primaryConnection, primary, connection, standby);
    return false;
  }
  if (standby.timeline !== primary.timeline) return false;
  if (standby.publicTimeline === primary.timeline) return true;
  // This writes the timeline to the control file. The server goes on with it if we stop waiting.
  await connection.rows(`set local statement_timeout = ${CHECKPOINT_WAIT_MS}; checkpoint`).catch((error: unknown) => {
    if (sqlStateOf(asError(error).cause) !== QUERY_CANCELED) throw error;
  });
  return false;
}

async function restoreSyncStandby(
  term: Term,
  record: ShardRecord,
  connection: AdminConnection,
  standbys: readonly NodeState[],
): Promise<ShardRecord> {
  const { vacancy, quorum, strays } = record;
  const following = standbys.filter(({ member, isStreaming }) => isStreaming && !strays.includes(member.name));
  const back = following.find(({ member }) => vacancy?.nodes.includes(member.name));
  if (!vacancy || !back) return record;
  const current = parseSyncRule(vacancy.left);
  const rule = withNames({ ...vacancy.wanted, names: takesAnyone(vacancy.wanted) ? ['*'] : current.names }, [
    back.standbyName,
  ]);
  const live = following.filter(({ standbyName }) => lists(rule, standbyName)).length;
  const left = formatSyncRule({ ...rule, count: Math.max(current.count, Math.min(rule.count, live)) });
  // The standby can acknowledge commits before the next probe shows that, so the record lists it as a voter first.
  const counted = await term.save({
    ...record,
    quorum: { ...quorum, voters: [...new Set([...quorum.voters, back.member.name])] },
  });
  await alter(connection, { synchronous_standby_names: left });
  const nodes = vacancy.nodes.filter((node) => node !== back.member.name);
  return term.save(
    { ...counted, vacancy: nodes.length > 0 ? { ...vacancy, nodes, left } : undefined },
    `${back.member.name} is a synchronous standby: ${left}.`,
  );
}
