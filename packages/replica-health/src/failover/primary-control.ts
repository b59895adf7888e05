import { setTimeout as sleep } from 'node:timers/promises';
import type { AdminConnection } from '@pgyard/connection';
import { FENCED_SETTING } from '../probes';
import { blocked } from './choose';
import type { NodeState } from './inspect';
import { connectAsMonitor } from './connect-as-monitor';
import { overrideSettings } from './node-settings';
import { comesTrue, waitUntil } from './poll';

/** No standby has this name, so no commit that waits for it is acknowledged. */
export const NO_STANDBY = 'pgyard_fenced';

const TRIAL_TIMEOUT_MS = 3000;
const TRIAL_EVERY_MS = 5;
// Its application_name puts this session among OTHERS, so it is ended with them.
const TRIAL_SQL = `set application_name = 'pgyard switchover'; set default_transaction_read_only = off;
  set synchronous_commit = on`;

const OTHERS = `from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()
  and application_name not like 'pgyard monitor%'`;
// A transaction that began before the change may still write, though it has not yet.
const WRITERS = `${OTHERS} and (backend_xid is not null or xact_start < $1::timestamptz)`;
// A session can override both settings that close a primary. A pool probes the node before it uses a new connection, so
// once the sessions from before the fenced setting are gone, no pool has one that could commit.
const UNAWARE = `${OTHERS} and (backend_xid is not null
  or backend_start < $1::timestamptz and application_name <> 'pgyard probe')`;

/** Stops a replaced primary from taking writes or acknowledging commits, and ends its clients' sessions. */
export async function fencePrimary(connection: AdminConnection, primary: NodeState): Promise<void> {
  await stopNewWrites(connection, primary);
  try {
    await stopCommits(connection);
  } finally {
    await connection.rows(`select pg_terminate_backend(pid) ${OTHERS} and application_name <> 'pgyard probe'`);
  }
}

/** Ends the sessions that overrode the read-only default, and now wait in their commit for ever. */
export async function endStuckCommits(connection: AdminConnection): Promise<void> {
  await connection.rows(`select pg_terminate_backend(pid) ${OTHERS} and wait_event = 'SyncRep'`);
}

/** Lets open transactions finish for `graceMs`, and ends the sessions. Gives an LSN beyond every acknowledged commit. */
export async function drain(
  connection: AdminConnection,
  primary: NodeState,
  graceMs: number,
  signal?: AbortSignal,
): Promise<string> {
  await stopNewWrites(connection, primary);
  // The postmaster takes this connection only once it has told every session of the reload.
  const trial = await connectAsMonitor(connection.label, primary.member.connection, TRIAL_TIMEOUT_MS, TRIAL_SQL);
  try {
    const { now } = await connection.row<{ now: string }>('select clock_timestamp()::text as now');
    await comesTrue(connection, `not exists (select ${WRITERS})`, [now], graceMs, signal);
    await stopCommits(connection);
    await untilCommitsWait(connection, trial, signal);
    await waitUntil(connection, `select count(pg_terminate_backend(pid)) = 0 ${UNAWARE}`, [now], 'end its sessions');
  } finally {
    trial.destroy();
  }
  return flush(connection);
}

/** A commit of our own flushes those made with `synchronous_commit = off`. Gives an LSN that a standby can replay to. */
export async function flush(connection: AdminConnection): Promise<string> {
  return (await connection.row<{ lsn: string }>(`select pg_logical_emit_message(true, 'pgyard', '')::text as lsn`)).lsn;
}

async function stopNewWrites(connection: AdminConnection, { timeline }: NodeState): Promise<void> {
  // The fenced setting goes first, so that a pool whose write is refused finds the reason.
  await overrideSettings(connection, { [FENCED_SETTING]: String(timeline) });
  await overrideSettings(connection, { default_transaction_read_only: 'on' });
}

function stopCommits(connection: AdminConnection): Promise<void> {
  return overrideSettings(connection, { synchronous_standby_names: NO_STANDBY, synchronous_commit: 'on' });
}

/** An asynchronous primary goes on acknowledging commits until its checkpointer has reloaded, which disk writes delay. */
async function untilCommitsWait(
  connection: AdminConnection,
  trial: AdminConnection,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { pid } = await trial.row<{ pid: number }>('select pg_backend_pid() as pid');
  const keepCommitting = async (): Promise<void> => {
    for (; trial.isUsable; await sleep(TRIAL_EVERY_MS)) await flush(trial);
  };
  // The loop always ends in an error, when the trial session is ended or closed.
  keepCommitting().catch(() => undefined);
  const waits = `select wait_event = 'SyncRep' from pg_stat_activity where pid = $1`;
  if (await comesTrue(connection, waits, [pid], TRIAL_TIMEOUT_MS, signal)) return;
  throw blocked(
    `${connection.label} did not begin to hold back commits within ${TRIAL_TIMEOUT_MS} ms, so some could be lost.`,
    'its checkpointer may be busy. Run CHECKPOINT there, and then the switchover again.',
  );
}
