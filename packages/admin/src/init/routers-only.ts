import type { AdminConnection } from '@pgyard/connection';
import { sqlStateOf } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import { routersOnlyChanges } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import type { ClusterSessions } from './shard-sessions';

const INSUFFICIENT_PRIVILEGE = '42501';
const MAX_SHOWN = 5;

// Hosted servers give this right to roles that are no superusers, which no catalog shows.
const TRIAL_SQL = `
  CREATE FUNCTION pg_temp.pgyard_trial() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
  CREATE EVENT TRIGGER pgyard_trial ON sql_drop EXECUTE FUNCTION pg_temp.pgyard_trial()`;

/** Refuses if this role could not bring the node in line with the map's `routersOnly`. It changes nothing. */
export function checkRoutersOnlyRights(node: AdminConnection, map: ShardMap, findings: Findings): Promise<void> {
  return node.transaction(async () => {
    const changes = await routersOnlyChanges(node, map);
    if (changes.length === 0) return;
    const { role } = await node.row<{ role: string }>('SELECT current_user AS role');
    const ddl = changes.find(({ kind }) => kind === 'ddl');
    if (ddl && !(await isAllowed(node, ddl.isWanted ? TRIAL_SQL : ddl.sql))) {
      findings.refuse(
        'PGYARD_RIGHTS',
        `on ${node.label}, the role "${role}" may not ${ddl.isWanted ? 'create' : 'drop'} the event triggers of "routersOnly": ["ddl"].`,
        `run the command as a superuser, or ${ddl.isWanted ? 'take "ddl" out of' : 'keep "ddl" in'} "routersOnly".`,
      );
    }
    const denied = changes.flatMap(({ isDenied, table }) => (isDenied && table) || []);
    if (denied.length === 0) return;
    const more = denied.length > MAX_SHOWN ? ` and ${denied.length - MAX_SHOWN} more` : '';
    findings.refuse(
      'PGYARD_RIGHTS',
      `on ${node.label}, the role "${role}" does not own ${denied.slice(0, MAX_SHOWN).join(', ')}${more}, so it cannot change the triggers of "routersOnly": ["writes"].`,
      "run the command as a superuser, or as a member of the owner's role.",
    );
  });
}

/** Makes the triggers of `routersOnly` agree with the map. With `removals` it only drops those that the map lacks. */
export async function applyRoutersOnly(shards: ClusterSessions, map: ShardMap, only?: 'removals'): Promise<void> {
  for (const { primary } of shards) {
    const changes = await primary.transaction(() => routersOnlyChanges(primary, map));
    // One table at a time, since holding the locks of several could deadlock with the application.
    for (const { isWanted, sql } of changes)
      if (!(only && isWanted)) await primary.transaction(() => primary.query(sql));
  }
}

async function isAllowed(node: AdminConnection, sql: string): Promise<boolean> {
  await node.query('SAVEPOINT trial');
  const succeeded = await node.query(sql).then(
    () => true,
    (error: unknown) => {
      if (sqlStateOf(error) !== INSUFFICIENT_PRIVILEGE) throw error;
      return false;
    },
  );
  await node.query('ROLLBACK TO trial');
  return succeeded;
}
