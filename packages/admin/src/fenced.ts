import { FENCED_SETTING } from '@pgyard/replica-health';

/** True on a former primary that a failover or switchover has shut out. The mark names the timeline that it was on. */
export const IS_FENCED_SQL = `(CASE WHEN pg_is_in_recovery() THEN false ELSE coalesce(
  current_setting('${FENCED_SETTING}', true) = ('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::int8::text,
  false) END)`;
