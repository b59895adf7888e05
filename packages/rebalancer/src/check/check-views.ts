import type { Findings } from '@pgyard/admin';

import type { MoverConnection } from '../cluster/mover-connection';
import { isSharded } from '../cluster/row-key';
import type { Table } from '../cluster/tables';

// PostgreSQL records what a view reads, and what a function does only if its body is not a string.
const MATERIALIZED_SQL = `
  WITH RECURSIVE reads(class, id, read_class, read_id) AS (
    SELECT 'pg_class'::regclass::oid, ev_class, refclassid, refobjid
      FROM pg_depend JOIN pg_rewrite r ON classid = 'pg_rewrite'::regclass AND objid = r.oid AND ev_type = '1'
    UNION SELECT classid, objid, refclassid, refobjid FROM pg_depend WHERE classid = 'pg_proc'::regclass
    UNION SELECT 'pg_class'::regclass, inhparent, 'pg_class'::regclass, inhrelid FROM pg_inherits),
  readers(class, id) AS (
    SELECT 'pg_class'::regclass::oid, unnest($1::oid[])
    UNION SELECT reads.class, reads.id FROM reads JOIN readers ON (read_class, read_id) = (readers.class, readers.id))
  SELECT format('%s.%I', relnamespace::regnamespace, relname) AS name
  FROM readers JOIN pg_class c ON class = 'pg_class'::regclass AND c.oid = id WHERE relkind = 'm' ORDER BY 1`;

/** Warns of the materialized views that read these tables, directly or through others. */
export async function checkMaterializedViews(
  server: MoverConnection,
  tables: readonly Table[],
  findings: Findings,
): Promise<void> {
  const sharded = tables.filter(isSharded).map(({ oid }) => oid);
  for (const { name } of await server.rows<{ name: string }>(MATERIALIZED_SQL, [sharded])) {
    findings.warn(
      `the materialized view ${name} reads a sharded table whose rows will move. It keeps its old contents. ` +
        "Refresh it only through the pool from now on, or it gets one shard's rows (docs/schema-changes.md#materialized-views).",
    );
  }
}
