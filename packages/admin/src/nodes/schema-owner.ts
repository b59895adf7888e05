import { YardError } from '@pgyard/errors';
import type { Queryable } from '@pgyard/shard-map';

interface OtherOwner {
  readonly role: string;
  /** The role owns an object whose code a mere read could run. pgyard creates no such object. */
  readonly hasCode: boolean;
}

// Superusers and members of the current role are left out, since they have its rights already.
const OTHER_OWNERS_SQL = `
  WITH home AS (SELECT oid, nspowner FROM pg_namespace WHERE nspname = 'pgyard'),
  owned(owner, has_code) AS (
    SELECT nspowner, false FROM home
    UNION ALL SELECT proowner, false FROM pg_proc JOIN home ON pronamespace = home.oid
    UNION ALL SELECT typowner, false FROM pg_type JOIN home ON typnamespace = home.oid
    UNION ALL SELECT relowner, relkind NOT IN ('r', 'i') OR relhasrules OR relrowsecurity OR relhassubclass
        OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid)
        OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND atttypid >= 16384)
        OR EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND (indexprs IS NOT NULL OR indpred IS NOT NULL))
        OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = c.oid)
      FROM pg_class c JOIN home ON relnamespace = home.oid)
  SELECT pg_get_userbyid(owner) AS role, bool_or(has_code) AS "hasCode" FROM owned
  WHERE NOT pg_has_role(owner, current_user, 'MEMBER') GROUP BY owner ORDER BY 1`;

const CATALOG_OWNER_SQL = `SELECT pg_get_userbyid(relowner) AS role FROM pg_class
  WHERE relnamespace = to_regnamespace('pgyard') AND relname = 'map'`;

/** A connection whose search_path is pg_catalog. */
type Node = Queryable & { readonly label: string };

/** The role that made the cluster, if this is its home shard. */
export async function catalogOwner(node: Node): Promise<string | undefined> {
  return ((await node.query(CATALOG_OWNER_SQL)).rows as { role: string }[])[0]?.role;
}

/** Throws if reading schema `pgyard` could run another role's code. Call it before any such read. */
export async function checkSchemaIsPlain(node: Node): Promise<void> {
  const otherOwner = (await otherOwnersIn(node)).find(({ hasCode }) => hasCode);
  if (otherOwner) throw notOurs(node, otherOwner);
}

/** Throws if another role owns schema `pgyard` or anything in it, and so could replace pgyard's functions. */
export async function checkSchemaIsOurs(node: Node, trustedRole?: string): Promise<void> {
  const otherOwner = (await otherOwnersIn(node)).find(({ role, hasCode }) => hasCode || role !== trustedRole);
  if (otherOwner) throw notOurs(node, otherOwner);
}

/**
 * Creates the schema and checks it again, since another role may have made it. Call it in the first transaction that
 * writes there.
 */
export async function claimSchema(node: Node, trustedRole?: string): Promise<void> {
  await node.query('CREATE SCHEMA IF NOT EXISTS pgyard');
  await checkSchemaIsOurs(node, trustedRole);
}

async function otherOwnersIn(node: Node): Promise<OtherOwner[]> {
  return (await node.query(OTHER_OWNERS_SQL)).rows as OtherOwner[];
}

function notOurs({ label }: Node, { role }: OtherOwner): YardError {
  return new YardError(
    'PGYARD_RIGHTS',
    `on ${label}, the role "${role}" has made schema "pgyard" or something in it, and could run code as this role through that.`,
    'look at what is there and drop it, or run the command as that role.',
  );
}
