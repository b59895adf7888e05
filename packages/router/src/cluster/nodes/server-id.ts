/** The same for shards that are databases of one server. Servers that were cloned share their system identifier. */
export const SERVER_ID_SQL = `extract(epoch from pg_catalog.pg_postmaster_start_time()) || '/' || pg_catalog.current_setting('port')`;
