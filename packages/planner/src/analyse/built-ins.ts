// What pg_proc cannot tell about PostgreSQL's own functions. Any other is judged by its volatility.

/** Volatile, yet they change nothing and need no particular server. */
const HARMLESS = new Set([
  'array_sample',
  'array_shuffle',
  'clock_timestamp',
  'gen_random_uuid',
  'pg_is_in_recovery',
  'pg_last_wal_receive_lsn',
  'pg_last_wal_replay_lsn',
  'pg_last_xact_replay_timestamp',
  'pg_sleep',
  'pg_sleep_for',
  'pg_sleep_until',
  'random',
  'random_normal',
  'timeofday',
  'uuidv4',
  'uuidv7',
]);

/** Whatever their volatility, they are about one server or one connection, and the caller means the primary's. */
const NODE_BOUND_PREFIXES = ['pg_stat_', 'txid_', 'pg_current_', 'pg_xact_', 'pg_backend_', 'pg_listening_', 'pg_my_'];

/** They run SQL that is given to them as text, or read tables that are named in values. */
const SQL_RUNNING_PREFIXES = ['query_to_xml', 'table_to_xml', 'schema_to_xml', 'database_to_xml', 'ts_stat'];

export function isHarmless(name: string): boolean {
  return HARMLESS.has(name);
}

export function isNodeBound(name: string): boolean {
  return NODE_BOUND_PREFIXES.some((prefix) => name.startsWith(prefix));
}

export function runsSql(name: string): boolean {
  return SQL_RUNNING_PREFIXES.some((prefix) => name.startsWith(prefix));
}

export function isAdvisoryLock(name: string): boolean {
  return name.startsWith('pg_advisory_') || name.startsWith('pg_try_advisory_');
}

/** It takes or gives up a lock that outlasts the transaction. */
export function isSessionLock(name: string): boolean {
  return isAdvisoryLock(name) && !name.includes('_xact_');
}
