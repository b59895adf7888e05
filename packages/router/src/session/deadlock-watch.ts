import { randomBytes } from 'node:crypto';
import { sqlStateOf, YardError } from '@pgyard/errors';
import type { Topology } from '../cluster/map/topology';
import { withControl } from '../cluster/nodes/control';
import { SERVER_ID_SQL } from '../cluster/nodes/server-id';
import { QUERY_CANCELED, serverError } from '../driver/server-error';
import type { Leases } from './leases';
import { mustYield, type Backend } from './wait-graph';

/** As the server's deadlock_timeout: most waits end by themselves before anyone need look. */
const FIRST_LOOK_MS = 1000;
const LOOK_EVERY_MS = 400;
/** The shards are not read at one instant, so a cycle counts only if it is seen this often in a row. */
const SIGHTINGS = 2;

const REPORT_SQL = 'select id, pg_catalog.array_to_string(backends, $3) from pgyard.report_wait($1, $2)';
const BLOCKERS_SQL = `select ${SERVER_ID_SQL}, pid, pg_catalog.unnest(pg_catalog.pg_blocking_pids(pid))
  from (select distinct pid from pg_catalog.pg_locks where not granted) waiting`;

/**
 * No one server sees a cycle of waits that runs through several. So a client that has waited for a while, with
 * connections to several shards, says on the home shard which those are, and looks for a cycle through itself.
 * `mayGrow` if the work may yet take more connections.
 */
export function watchForDeadlock<T>(topology: Topology, leases: Leases, work: Promise<T>, mayGrow = false): Promise<T> {
  if (topology.shards.size < 2 || (!mayGrow && leases.all.length < 2)) return work;
  let id: string | undefined;
  let sightings = 0;
  let verdict: Error | undefined;
  let cancelling: Promise<unknown> | undefined;
  let isOver = false;

  const look = async (): Promise<void> => {
    id ??= `${leases.givesWay ? 9 : 0}${Date.now().toString().padStart(14, '0')}-${randomBytes(6).toString('hex')}`;
    // With the home shard away nothing can be seen. The wait then ends only as it would on one server.
    const found = await findCycle(topology, leases, id).catch(() => undefined);
    sightings = found ? sightings + 1 : 0;
    verdict = found ?? verdict;
    if (isOver) return;
    const waiting = leases.all.filter(({ connection }) => connection.isRunning);
    if (sightings >= SIGHTINGS) cancelling = Promise.all(waiting.map(({ connection }) => connection.cancel()));
    timer = setTimeout(() => void look(), LOOK_EVERY_MS).unref();
  };
  let timer = setTimeout(() => void look(), FIRST_LOOK_MS).unref();

  return work
    .finally(() => {
      isOver = true;
      clearTimeout(timer);
      return cancelling;
    })
    .catch((error: unknown) => {
      if (!cancelling || !verdict || sqlStateOf(error) !== QUERY_CANCELED) throw error;
      throw verdict;
    });
}

/** The error to end this client's statement with, if it is the one to give way. */
async function findCycle(topology: Topology, leases: Leases, self: string): Promise<Error | undefined> {
  const own = leases.all.filter(({ onReplica }) => !onReplica);
  if (own.length < 2 || !topology.home.primary) return undefined;
  const backends = own.map(({ shard, connection }) => `${shard.name}:${connection.backendPid}`);
  const reports = await withControl(topology.home.primary, (connection) =>
    connection.rows(REPORT_SQL, [self, backends, ' ']),
  );
  const reported = reports.map(([id, list]) => [id ?? '', list?.split(' ') ?? []] as const);
  const mayShareServer = new Set(own.map(({ node }) => node.monitor.identity?.systemId)).size < own.length;
  if (reported.length < 2 && !mayShareServer) return undefined;

  const shardOf = (backend: string): string => backend.slice(0, backend.indexOf(':'));
  const servers = new Map<string, string>();
  const blockers = new Map<Backend, Backend[]>();
  const reads = [...new Set(reported.flatMap(([, list]) => list.map(shardOf)))].map(async (name) => {
    const primary = topology.shards.get(name)?.primary;
    const rows = primary ? await withControl(primary, (connection) => connection.rows(BLOCKERS_SQL)) : [];
    for (const [server, pid, blocker] of rows) {
      servers.set(name, server ?? name);
      blockers.set(`${server}:${pid}`, [...(blockers.get(`${server}:${pid}`) ?? []), `${server}:${blocker}`]);
    }
  });
  await Promise.all(reads);
  const onServer = (backend: string): Backend =>
    `${servers.get(shardOf(backend)) ?? shardOf(backend)}${backend.slice(backend.indexOf(':'))}`;
  for (const waiting of backends) {
    const holder = backends.find((other) => blockers.get(onServer(waiting))?.includes(onServer(other)));
    if (holder) return selfWait(shardOf(waiting), shardOf(holder));
  }
  if (!mustYield(self, new Map(reported.map(([id, list]) => [id, list.map(onServer)])), blockers)) return undefined;
  return serverError('40P01', 'deadlock detected', 'The transactions waited for each other across shards. Try again.');
}

function selfWait(waiting: string, holder: string): YardError {
  return new YardError(
    'PGYARD_SELF_WAIT',
    `shard "${waiting}" waits for a lock that this same transaction holds on shard "${holder}". They are databases of one server, and share its roles, databases and tablespaces.`,
    'change what they share in a transaction of its own, or run the statement on each shard by itself with the route { shard }.',
  );
}
