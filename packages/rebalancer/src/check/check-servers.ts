import type { Findings } from '@pgyard/admin';
import type { Batch } from '@pgyard/shard-map';

import { createSubscription, sourceConninfo } from '../replication/subscription';
import { recordingSettings } from '../replication/run-unlogged';
import type { Cluster } from '../cluster/cluster';
import { isOutage, type MoverConnection } from '../cluster/mover-connection';

/** Of slots, senders, workers and origins: one for the changes, and one for a table that is being copied. */
const NEEDED = 2;

interface Abilities {
  readonly walLevel: string;
  readonly freeSlots: number;
  readonly freeSenders: number;
  readonly freeWorkers: number;
  readonly origins: number;
  readonly mayReplicate: boolean;
  readonly maySubscribe: boolean;
  readonly mayCreate: boolean;
  readonly maySilence: boolean;
  readonly mayWatch: boolean;
  readonly hasFence: boolean;
  readonly takesAnyStandby: boolean;
}

const setting = (name: string): string => `current_setting('${name}', true)::int`;
const ABILITIES_SQL = `SELECT current_setting('wal_level') AS "walLevel",
  ${setting('max_replication_slots')} - (SELECT count(*) FROM pg_replication_slots)::int AS "freeSlots",
  ${setting('max_wal_senders')} - (SELECT count(*) FROM pg_stat_replication)::int AS "freeSenders",
  least(${setting('max_logical_replication_workers')}, ${setting('max_worker_processes')} - 1)
    - (SELECT count(pid) FROM pg_stat_subscription)::int AS "freeWorkers",
  coalesce(${setting('max_active_replication_origins')}, ${setting('max_replication_slots')}) AS origins,
  rolsuper OR rolreplication OR coalesce(pg_has_role(to_regrole('rds_replication'), 'USAGE'), false) AS "mayReplicate",
  rolsuper OR coalesce(pg_has_role(to_regrole('pg_create_subscription'), 'USAGE'), false) AS "maySubscribe",
  has_database_privilege(current_database(), 'CREATE') AS "mayCreate",
  has_parameter_privilege('session_replication_role', 'SET') AS "maySilence",
  pg_has_role('pg_read_all_stats', 'USAGE') AND pg_has_role('pg_signal_backend', 'USAGE') AS "mayWatch",
  '*' = ANY (regexp_split_to_array(current_setting('synchronous_standby_names'), '[[:space:],()"]+')) AS "takesAnyStandby",
  to_regclass('pgyard.fence') IS NOT NULL AS "hasFence"
  FROM pg_roles WHERE rolname = current_user`;

/** Checks that two servers are set up for a move, and that the target can reach the source. */
export async function checkServers(cluster: Cluster, { from, to }: Batch, findings: Findings): Promise<void> {
  const [source, target] = [await cluster.primary(from), await cluster.primary(to)];
  const gives = await checkEither(source, findings);
  const takes = await checkEither(target, findings);
  const recording = await recordingSettings(target);
  if (recording.length > 0) findings.warn(wouldRecordPassword(target, recording));
  const lacks = (server: MoverConnection, what: string, fix: string): void =>
    findings.refuse('PGYARD_SERVER_SETTING', `${server.label} ${what}.`, `${fix}, and restart the server.`);
  if (gives.walLevel !== 'logical') lacks(source, `has wal_level = ${gives.walLevel}`, 'set wal_level = logical');
  if (gives.freeSlots < NEEDED) lacks(source, `lacks ${NEEDED} free replication slots`, 'raise max_replication_slots');
  if (gives.freeSenders < NEEDED) lacks(source, `lacks ${NEEDED} free WAL senders`, 'raise max_wal_senders');
  if (takes.freeWorkers < NEEDED) {
    const fix = 'raise max_logical_replication_workers and max_worker_processes';
    lacks(target, `lacks ${NEEDED} free replication workers`, fix);
  }
  if (takes.origins < NEEDED) {
    const name = target.facts.major >= 18 ? 'max_active_replication_origins' : 'max_replication_slots';
    lacks(target, `lacks room for ${NEEDED} replication origins`, `raise ${name}`);
  }
  if (gives.takesAnyStandby) {
    findings.refuse(
      'PGYARD_SERVER_SETTING',
      `${source.label} has "*" in synchronous_standby_names, so the move's subscription could acknowledge commits that no standby has.`,
      "name the standbys there, as in 'ANY 1 (a2, a3)', and reload the server's settings.",
    );
  }
  if (!gives.mayReplicate) mayNot(source, 'start replication', 'ALTER ROLE … REPLICATION', findings);
  if (!takes.maySubscribe)
    mayNot(target, 'create subscriptions', 'GRANT pg_create_subscription (16 and later)', findings);
  // The trial subscription holds the password too, so it is skipped if the server would record that.
  if (
    gives.mayReplicate &&
    gives.walLevel === 'logical' &&
    gives.freeSenders > 0 &&
    takes.maySubscribe &&
    takes.mayCreate &&
    recording.length === 0
  ) {
    await checkCanSubscribe(target, source, await sourceConninfo(cluster, from), findings);
  }
  // The cutover must reach every running replica, so a silent one should fail the checks now.
  for (const shard of [from, to]) await cluster.replicas(shard);
}

async function checkEither(server: MoverConnection, findings: Findings): Promise<Abilities> {
  const abilities = await server.row<Abilities>(ABILITIES_SQL);
  if (!abilities.mayCreate) mayNot(server, 'create in the database', 'GRANT CREATE ON DATABASE', findings);
  if (!abilities.maySilence) {
    mayNot(server, 'delete without triggers', 'GRANT SET ON PARAMETER session_replication_role', findings);
  }
  if (!abilities.mayWatch) {
    mayNot(server, "see and end routers' connections", 'GRANT pg_read_all_stats, pg_signal_backend', findings);
  }
  if (abilities.hasFence && (await server.rows('SELECT FROM pgyard.fence WHERE pooled_at IS NOT NULL')).length > 0) {
    findings.refuse(...pooledRouters(server));
  }
  return abilities;
}

export function pooledRouters({ label }: MoverConnection): Parameters<Findings['refuse']> {
  return [
    'PGYARD_POOLER',
    `a router has reached ${label} through a connection pooler, where a move cannot fence it.`,
    'have every router connect directly, then run this there: UPDATE pgyard.fence SET pooled_at = NULL',
  ];
}

function wouldRecordPassword({ label, facts }: MoverConnection, settings: readonly string[]): string {
  return `${label} will record the source's password, since the role "${facts.user}" may not turn off ${settings.join(' and ')}. Use a superuser, or GRANT SET ON PARAMETER ${settings.join(', ')}.`;
}

function mayNot({ label, facts }: MoverConnection, what: string, fix: string, findings: Findings): void {
  findings.refuse(
    'PGYARD_RIGHTS',
    `on ${label}, the role "${facts.user}" may not ${what}.`,
    `use a superuser, or ${fix}.`,
  );
}

// Creating a subscription connects to the source. Without a slot it can be rolled back.
async function checkCanSubscribe(
  target: MoverConnection,
  source: MoverConnection,
  conninfo: string,
  findings: Findings,
): Promise<void> {
  await target.query('BEGIN');
  try {
    await createSubscription(target, 'pgyard_trial', conninfo, 'enabled = false, copy_data = false, slot_name = NONE');
  } catch (error) {
    if (!target.isUsable && isOutage(error)) throw error;
    findings.refuse(
      'PGYARD_PEER_UNREACHABLE',
      `${target.label} cannot subscribe to ${source.label}: ${((error as Error).cause as Error).message.split('\n')[0]}.`,
      'check pg_hba.conf on the source. If servers know it by another address, give that as its "peer" (docs/configuration.md).',
    );
  } finally {
    await target.rollBack();
  }
}
