import { FENCED_SETTING, TIMELINE_SQL } from '@pgyard/replica-health/internal';

/** True on a former primary that a failover or switchover has fenced. The setting holds the timeline that it was on. */
export const IS_FENCED_SQL = `(CASE WHEN pg_is_in_recovery() THEN false ELSE coalesce(
  current_setting('${FENCED_SETTING}', true) = ${TIMELINE_SQL}::text, false) END)`;
