import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import { FORMAT_LOCK_CLASS, SCHEMA_LISTENER_CLASS } from '@pgyard/shard-map/internal';

interface Router {
  readonly pid: number;
  readonly address: string | null;
  /** The newest catalog format that it reads. */
  readonly format: number;
}

const ROUTERS_SQL = `
  WITH held AS MATERIALIZED (SELECT * FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 2
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
  SELECT DISTINCT pid, (SELECT host(client_addr) FROM pg_stat_activity a WHERE a.pid = l.pid) AS address,
    coalesce((SELECT max(objid::int8)::int FROM held f WHERE f.pid = l.pid AND classid = ${FORMAT_LOCK_CLASS}), 1) AS format
  FROM held l WHERE classid = ${SCHEMA_LISTENER_CLASS}`;

/** Those that are connected to the home shard, and not through a pooler. */
export function listeningRouters(home: AdminConnection): Promise<Router[]> {
  return home.transaction(() => home.rows<Router>(ROUTERS_SQL));
}

export async function requireNewRouters(home: AdminConnection, format: number): Promise<void> {
  const old = (await listeningRouters(home)).filter((router) => router.format < format);
  if (old.length === 0) return;
  const shown = old.slice(0, 5).map(({ pid, address }) => `pid ${pid}${address ? ` from ${address}` : ''}`);
  throw new YardError(
    'PGYARD_ROUTERS_TOO_OLD',
    `${old.length === 1 ? 'a router that is' : `${old.length} routers that are`} connected to ${home.label} cannot read catalog format ${format} (${shown.join(', ')}).`,
    'deploy this release of pgyard to every process first.',
  );
}

export function formatChange(format: number): string {
  return `raise the catalog format to ${format}, which routers and commands of earlier releases cannot read, and under which a trigger that may miss rows on other shards is refused`;
}
