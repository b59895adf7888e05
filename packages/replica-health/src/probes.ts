import { sqlStateOf } from '@pgyard/errors';
import { endOfLastRecord, parseLsn } from './lsn';
import type { Lsn, WalGeometry } from './lsn';
import type { ProbeConnection, TextRow } from './probe-connection';

export type Role = 'primary' | 'replica';

/** A node's role and lineage. A field is undefined if the server refused to give it. */
export interface Identity {
  readonly role: Role;
  readonly database: string;
  /** The same for a primary and every physical copy of it. */
  readonly systemId: string | undefined;
  /** For a replica, a timeline that it is known to have reached. */
  readonly timeline: number | undefined;
  /** Tells one server behind two addresses from two servers. */
  readonly startedAt: string | undefined;
  readonly geometry: WalGeometry;
}

export interface Position {
  /** The end of what a primary has written, or of what a replica has replayed. */
  readonly lsn: Lsn;
  /** On a primary, the end of what replicas can receive. */
  readonly flushed: Lsn;
  /** A failover or a switchover has closed this primary. */
  readonly isFenced?: boolean;
}

/** Set on a primary that must get no more traffic. Its value is the timeline, so that a later promotion voids it. */
export const FENCED_SETTING = 'pgyard.fenced';

/** A primary's timeline, from the name of its WAL file: the checkpoint shows the old one for a while after a promotion. */
export const TIMELINE_SQL = `('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::int`;

const ROLE_SQL = `select current_setting('in_hot_standby'), current_database(), current_setting('wal_block_size'),
  pg_size_bytes(current_setting('wal_segment_size'))`;

const LINEAGE_SQL: Record<Role, string> = {
  primary: `select system_identifier, extract(epoch from pg_postmaster_start_time()),
    ${TIMELINE_SQL} from pg_control_system()`,
  replica: `select system_identifier, extract(epoch from pg_postmaster_start_time()), greatest(
    (select timeline_id from pg_control_checkpoint()), (select min_recovery_end_timeline from pg_control_recovery()),
    (select received_tli from pg_stat_wal_receiver)) from pg_control_system()`,
};

// The flush position alone would miss commits made with synchronous_commit = off.
const PRIMARY_POSITION_SQL = `select pg_current_wal_insert_lsn(), pg_current_wal_flush_lsn(),
  current_setting('${FENCED_SETTING}', true)`;
const REPLICA_POSITION_SQL = 'select pg_last_wal_replay_lsn(), pg_is_in_recovery()';
const RECOVERY_IN_PROGRESS = '55000';

export async function probeIdentity(connection: ProbeConnection): Promise<Identity> {
  const [standby, database, pageSize, segmentSize] = await connection.row(ROLE_SQL);
  const role = standby === 'on' ? 'replica' : 'primary';
  const [systemId, startedAt, timeline] = await connection.row(LINEAGE_SQL[role]).catch((error: unknown): TextRow => {
    if (!isRefusal(error)) throw error;
    return [];
  });
  return {
    role,
    database: database ?? '',
    systemId: systemId ?? undefined,
    timeline: timeline ? Number(timeline) : undefined,
    startedAt: startedAt ?? undefined,
    geometry: { pageSize: BigInt(pageSize ?? 0), segmentSize: BigInt(segmentSize ?? 0) },
  };
}

/** Undefined if the node no longer has the role in `identity`. */
export async function probePosition(connection: ProbeConnection, identity: Identity): Promise<Position | undefined> {
  if (identity.role === 'replica') {
    const [replayed, inRecovery] = await connection.row(REPLICA_POSITION_SQL);
    if (!replayed || inRecovery !== 't') return undefined;
    const lsn = parseLsn(replayed);
    return { lsn, flushed: lsn };
  }
  try {
    const [insert, flushed, fencedOn] = await connection.row(PRIMARY_POSITION_SQL);
    if (!insert || !flushed) return undefined;
    const isFenced = !!fencedOn && fencedOn === String(identity.timeline ?? fencedOn);
    return { lsn: endOfLastRecord(parseLsn(insert), identity.geometry), flushed: parseLsn(flushed), isFenced };
  } catch (error) {
    if (sqlStateOf(error) === RECOVERY_IN_PROGRESS) return undefined;
    throw error;
  }
}

/**
 * Makes a primary flush its WAL soon. Records that no commit follows (of an open transaction, or of a read that pruned
 * a page) can otherwise stay in memory for 15 s, and replicas would seem to lag. An empty commit costs one XID.
 */
export async function requestFlush(connection: ProbeConnection): Promise<void> {
  // If the statement itself prunes a page, its commit would wait for a standby, and the node would seem silent.
  await connection.row(`select pg_current_xact_id(), set_config('synchronous_commit', 'local', true)`);
}

/** The server is alive and turned one statement down, as opposed to ending the connection. */
export function isRefusal(error: unknown): boolean {
  const state = sqlStateOf(error);
  return state !== undefined && !state.startsWith('57P') && !state.startsWith('08');
}
