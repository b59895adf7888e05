import { setTimeout as sleep } from 'node:timers/promises';
import type { AdminConnection } from '@pgyard/connection';
import { redirect } from './conninfo';
import type { PeerAddress } from './conninfo';
import { inspect } from './inspect';
import type { NodeState } from './inspect';
import { alter, overrideSettings, restoreSettings } from './node-settings';
import { comesTrue, waitUntil } from './poll';

/** A socket directory that does not exist. An empty `primary_conninfo` would lose the standby's credentials. */
const NOWHERE: PeerAddress = { host: '/pgyard/detached', port: 5432 };
const NO_RECEIVER = `not exists (select from pg_stat_activity where backend_type = 'walreceiver')`;
const SECOND_LOOK_MS = 20;
const MAX_RELOADS = 10;
const RELOAD_EVERY_MS = 150;

export function isDetached({ conninfo }: NodeState): boolean {
  return conninfo.get('host') === NOWHERE.host;
}

export async function pointAt(
  connection: AdminConnection,
  { conninfo }: NodeState,
  upstream: PeerAddress,
): Promise<void> {
  // Only the replaying process restarts the receiver, and not while it is paused.
  await connection.rows('select pg_wal_replay_resume()');
  if (conninfo.size === 0) return;
  // On a reload the server logs each new value.
  const isSecret = conninfo.has('password') || conninfo.has('sslpassword');
  if (isSecret) await overrideSettings(connection, { log_min_messages: 'fatal' });
  await alter(connection, { primary_conninfo: redirect(conninfo, upstream) });
  if (isSecret) await restoreSettings(connection);
}

/**
 * Stops the standby from streaming, so that it acknowledges nothing. The returned state shows all the WAL that it will
 * have.
 */
export async function detach(connection: AdminConnection, standby: NodeState): Promise<NodeState> {
  await pointAt(connection, standby, NOWHERE);
  await waitUntil(connection, NO_RECEIVER, [], 'stop receiving WAL');
  // One more receiver may have been starting, with the old address, as the reload arrived.
  await sleep(SECOND_LOOK_MS);
  await waitUntil(connection, NO_RECEIVER, [], 'stop receiving WAL');
  return inspect(connection, standby.member);
}

/**
 * Whether the standby's upstream answers it. An idle primary is as quiet as a frozen one, so a standby that has heard
 * nothing lately is made to ping: its receiver does so half way to `wal_receiver_timeout`.
 */
export async function hearsUpstream(connection: AdminConnection, patienceMs: number): Promise<boolean> {
  const [receiver] = await connection.rows<{ heardAt: string; silentMs: number; version: number }>(
    `select last_msg_receipt_time::text as "heardAt", current_setting('server_version_num')::int as version,
       extract(epoch from clock_timestamp() - last_msg_receipt_time)::float8 * 1000 as "silentMs"
     from pg_stat_wal_receiver`,
  );
  if (!receiver) return false;
  if (receiver.silentMs < patienceMs) return true;
  // From version 16 the timeout counts from the reload, and before that from the last message.
  const timeoutMs = receiver.version >= 160_000 ? patienceMs : Math.floor(receiver.silentMs * 2);
  await overrideSettings(connection, { wal_receiver_timeout: String(timeoutMs) });
  try {
    const heard = 'select last_msg_receipt_time::text <> $1 from pg_stat_wal_receiver';
    return await comesTrue(connection, heard, [receiver.heardAt], patienceMs * 1.5);
  } finally {
    await restoreSettings(connection);
  }
}

/** Has `standby` fetch what `donor`, another standby, holds beyond it. */
export async function catchUpFrom(connection: AdminConnection, standby: NodeState, donor: NodeState): Promise<void> {
  await pointAt(connection, standby, donor.member.peer);
  // Its slot is on the old primary.
  await overrideSettings(connection, { primary_slot_name: '' });
  const reached = `greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()) - '0/0' >= $1`;
  await waitUntil(connection, reached, [String(donor.lsn)], `catch up with ${donor.member.name}`);
  await restoreSettings(connection);
}

/** After a failed connection a standby sleeps for `wal_retrieve_retry_interval`, 5 s by default. A reload wakes it. */
export async function reloadUntil(
  connection: AdminConnection,
  untilCondition: string,
  values: unknown[],
): Promise<void> {
  for (let reloads = 0; reloads < MAX_RELOADS; reloads++) {
    if (await comesTrue(connection, untilCondition, values, RELOAD_EVERY_MS)) return;
    await connection.rows('select pg_reload_conf()');
  }
}

export async function promote(connection: AdminConnection): Promise<void> {
  await connection.rows('select pg_promote(wait => false) where pg_is_in_recovery()');
  await reloadUntil(connection, 'not pg_is_in_recovery()', []);
  await waitUntil(connection, 'not pg_is_in_recovery()', [], 'finish its promotion');
}
