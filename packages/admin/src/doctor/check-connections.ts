import { rowOn, type Examination } from './examination';

const DEFAULT_POOL_MAX = 10;
/** One for probes, two for look-ups, and one during a move. */
const BESIDE_MAX = 4;
/** For the claims of unique values. Any replica may become a primary, and need them. */
const WITH_SHARDS = 2;
const CROWDED = 0.8;

const CONNECTIONS_SQL = `
  SELECT current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
      - coalesce(current_setting('reserved_connections', true)::int, 0) AS allowed,
    (SELECT count(*)::int FROM pg_stat_activity
      WHERE datid IS NOT NULL AND usesysid IS NOT NULL AND coalesce(backend_type, 'client backend') = 'client backend') AS used`;

export async function checkConnections({ map, nodes, expectations, onEach, report }: Examination): Promise<void> {
  const { processes = 1, poolMax = DEFAULT_POOL_MAX } = expectations;
  const servers = nodes.filter((node) => node === nodes.find(({ server }) => server === node.server));
  await onEach(servers, async (session, { server }) => {
    const { allowed, used } = await rowOn<{ allowed: number; used: number }>(session, CONNECTIONS_SQL);
    const databases = nodes.filter((node) => node.server === server).length;
    const needed = processes * databases * (poolMax + BESIDE_MAX + (map && map.shards.length > 1 ? WITH_SHARDS : 0));
    const fix = "lower the pools' max, raise max_connections (on replicas first), or put PgBouncer in front.";
    if (needed > allowed) {
      const pools = `${processes} ${processes === 1 ? 'pool' : 'pools'} with max ${poolMax}`;
      report('error', `${pools} may open ${needed} connections to ${session.label}, which allows ${allowed}.`, fix);
    }
    if (used > allowed * CROWDED) {
      report('warning', `${session.label} has ${used} connections of the ${allowed} that it allows.`, fix);
    }
  });
}
