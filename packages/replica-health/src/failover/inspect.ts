import type { AdminConnection } from '@pgyard/connection';
import { parseLsn } from '../lsn';
import type { Lsn } from '../lsn';
import { FENCED_SETTING, TIMELINE_SQL } from '../probes';
import type { Role } from '../probes';
import { parseConninfo } from './conninfo';
import type { Conninfo } from './conninfo';
import { ORIGINALS_SETTING } from './node-settings';
import type { Member } from './options';

/** A node's replication state and settings at one moment. */
export interface NodeState {
  readonly member: Member;
  readonly role: Role;
  readonly systemId: string;
  /** For a standby, the newest of which it has any WAL. */
  readonly timeline: number;
  /** The timeline in its control file. On a standby, an ordinary role can see no other. */
  readonly publicTimeline: number;
  /** The end of its durable WAL. Undefined while a standby has yet to read all that it holds. */
  readonly lsn: Lsn | undefined;
  readonly isStreaming: boolean;
  readonly isFenced: boolean;
  /** Some of its settings are overridden by `overrideSettings`. */
  readonly hasBorrowed: boolean;
  readonly conninfo: Conninfo;
  /** Its name in `synchronous_standby_names`. */
  readonly standbyName: string;
  readonly slot: string;
  readonly syncNames: string;
  readonly syncCommit: string;
  /** The names of the connections that can acknowledge its commits now. */
  readonly acknowledgers: readonly string[];
  /** Settings that we may have to change, but that its command line fixes. */
  readonly pinned: readonly string[];
  /** Some role or database commits without waiting for standbys. */
  readonly hasExemptions: boolean;
}

type Row = Omit<NodeState, 'member' | 'role' | 'lsn' | 'conninfo' | 'standbyName' | 'isFenced'> & {
  inRecovery: boolean;
  lsn: string | null;
  conninfo: string;
  clusterName: string;
  fencedOn: string | null;
};

// A standby first asks to stream when it has replayed what it holds. Before that, only an idle replay shows the end.
const STANDBY_END = `case when pg_last_wal_receive_lsn() is not null or exists (select from pg_stat_activity
    where backend_type = 'startup' and wait_event in ('RecoveryRetrieveRetryInterval', 'RecoveryWalStream'))
  then greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()) end`;

const INSPECT_SQL = `
  select standby as "inRecovery", (select system_identifier::text from pg_control_system()) as "systemId",
    control.timeline as "publicTimeline",
    case when standby then greatest(control.timeline, (select received_tli from pg_stat_wal_receiver),
        (select ('x' || left(max(name), 8))::bit(32)::int from pg_ls_waldir() where name ~ '^[0-9A-F]{24}$'))
      else ${TIMELINE_SQL} end as timeline,
    case when standby then ${STANDBY_END} else pg_current_wal_flush_lsn() end::text as lsn,
    exists (select from pg_stat_wal_receiver where status = 'streaming') as "isStreaming",
    current_setting('${FENCED_SETTING}', true) as "fencedOn",
    coalesce(current_setting('${ORIGINALS_SETTING}', true), '') <> '' as "hasBorrowed",
    current_setting('primary_conninfo') as conninfo, current_setting('cluster_name') as "clusterName",
    current_setting('primary_slot_name') as slot, current_setting('synchronous_standby_names') as "syncNames",
    array(select application_name from pg_stat_replication where sync_priority > 0) as acknowledgers,
    exists (select from pg_db_role_setting, unnest(setconfig) setting
      where setting ~* '^synchronous_commit=(off|local|false|no|0)$') as "hasExemptions",
    settings.*
  from pg_is_in_recovery() standby,
    (select greatest(timeline_id, min_recovery_end_timeline) as timeline
      from pg_control_checkpoint(), pg_control_recovery()) control,
    (select max(reset_val) filter (where name = 'synchronous_commit') as "syncCommit",
        coalesce(array_agg(name) filter (where source = 'command line'), '{}') as pinned
      from pg_settings where name in ('primary_conninfo', 'synchronous_standby_names', 'synchronous_commit',
        'wal_receiver_timeout', 'default_transaction_read_only')) settings`;

export async function inspect(connection: AdminConnection, member: Member): Promise<NodeState> {
  const { inRecovery, clusterName, fencedOn, ...row } = await connection.row<Row>(INSPECT_SQL);
  const conninfo = parseConninfo(row.conninfo);
  return {
    ...row,
    member,
    role: inRecovery ? 'replica' : 'primary',
    lsn: row.lsn === null ? undefined : parseLsn(row.lsn),
    isFenced: !inRecovery && fencedOn === String(row.timeline),
    conninfo,
    standbyName: conninfo.get('application_name') || clusterName || 'walreceiver',
  };
}
