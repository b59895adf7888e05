import type { AdminConnection } from '@pgyard/connection';
import { asError, sqlStateOf } from '@pgyard/errors';
import { upstreamOf } from './conninfo';
import type { View } from './inspect';
import { alter, giveBack } from './node-settings';
import { endStuckCommits, NO_STANDBY, shutOut } from './primary-control';
import type { ShardRecord } from './record';
import { isDetached, nudge, pointAt } from './standby-control';
import { formatSyncRule, lists, parseSyncRule, takesAnyone, withNames } from './sync-rule';
import type { Term } from './term';
import { standbysAmong } from './shard-inspector';

const CHECKPOINT_WAIT_MS = 500;
const QUERY_CANCELED = '57014';

/** Works on several nodes at once. One that fails is reported and left out of the results. */
export async function onEach<T>(
  term: Term,
  views: readonly View[],
  work: (connection: AdminConnection, view: View) => Promise<T>,
): Promise<T[]> {
  const outcomes = await Promise.allSettled(views.map(async (view) => work(await term.control(view.member), view)));
  return outcomes.flatMap((outcome) => {
    if (outcome.status === 'fulfilled') return [outcome.value];
    term.report('warning', asError(outcome.reason).message);
    return [];
  });
}

/** Brings the other nodes into line with a primary that answers. It is called again until nothing is left to do. */
export async function tend(term: Term, from: ShardRecord, primary: View, views: readonly View[]): Promise<ShardRecord> {
  const others = views.filter((view) => view !== primary);
  const connection = await term.control(primary.member);
  const settled = await onEach(term, others, async (nodeConnection, view) => {
    if (view.role === 'primary') return keepOut(term, nodeConnection, view).then(() => []);
    if (view.hasBorrowed) await giveBack(nodeConnection);
    const { name } = view.member;
    if (from.strays.includes(name)) return (await bringIn(connection, primary, nodeConnection, view)) ? [name] : [];
    if (isDetached(view)) await follow(connection, primary, nodeConnection, view);
    return [];
  });
  let record = from;
  for (const name of settled.flat()) {
    const strays = record.strays.filter((stray) => stray !== name);
    record = await term.save({ ...record, strays }, `${name} follows ${record.primary}.`);
  }
  return fillVacancy(term, record, connection, standbysAmong(others));
}

/** Undoes the draining of a primary whose switchover was given up. */
export async function reopen(term: Term, record: ShardRecord, primary: View): Promise<ShardRecord> {
  await giveBack(await term.control(primary.member));
  return term.save({ ...record, mustReopen: undefined }, `${record.primary} takes writes again.`);
}

export async function follow(
  primaryConnection: AdminConnection,
  primary: View,
  connection: AdminConnection,
  standby: View,
): Promise<void> {
  await primaryConnection.rows(
    `select pg_create_physical_replication_slot($1::text::name, true)
     where $1 <> '' and not exists (select from pg_replication_slots where slot_name = $1)`,
    [standby.slot],
  );
  await pointAt(connection, standby, primary.member.peer);
  const streams = `select status = 'streaming' and received_tli = $1 from pg_stat_wal_receiver`;
  if (standby.conninfo.size > 0) await nudge(connection, streams, [primary.timeline]);
}

async function keepOut(term: Term, connection: AdminConnection, former: View): Promise<void> {
  const isSealed = former.syncNames === NO_STANDBY || former.pinned.some((name) => name.startsWith('synchronous'));
  if (former.isFenced && isSealed) return endStuckCommits(connection);
  await shutOut(connection, former);
  term.report('info', `Shut out ${former.member.name}, a former primary.`, 'bring it back with "pgyard rejoin".');
}

/** True once the standby streams from the primary, and any role can tell. */
async function bringIn(
  primaryConnection: AdminConnection,
  primary: View,
  connection: AdminConnection,
  standby: View,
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

async function fillVacancy(
  term: Term,
  record: ShardRecord,
  connection: AdminConnection,
  standbys: readonly View[],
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
  // It can acknowledge commits before the next probe shows that, so the record counts it first.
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
