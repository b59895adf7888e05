import { escapeLiteral } from 'pg';

import { movedRowsSql, type Table } from '../cluster/tables';
import { identityFor } from '../replication/replica-identity';
import { BatchFailure, type BatchRun } from '../run/batch-run';
import { changeTable, trigger, type Change } from './prepare-tables';

/** Only a replication worker has no query. An application's session may have the replica role too. */
export const IS_REPLICATED = 'pg_catalog.current_query() IS NULL';

/** SQL that is true if this version of a row is in the batch. */
type InBatch = (version: 'OLD' | 'NEW') => string;

/**
 * A publication's row filter cannot name a column whose type or collation is not built in, such as citext or a domain,
 * or one outside the replica identity. Such a table is published whole, and the target leaves out the rows that are not in the batch.
 */
export function isFilteredOnTarget(table: Table): boolean {
  const { key, userTyped } = table;
  return key !== undefined && (userTyped.includes(key.placement.key) || identityFor(table).kind === 'unfiltered');
}

/** Gives both shards the triggers that stand in for this batch's row filters. No subscription may be running yet. */
export async function filterOnTarget(
  run: BatchRun,
  tables: readonly Table[],
  targetTables: readonly Table[],
): Promise<void> {
  const { cluster, move } = run;
  for (const table of tables.filter(isFilteredOnTarget)) {
    const inBatch: InBatch = (version) => movedRowsSql(cluster.map, move, table, version);
    await changeTable(run, move.from, table, rejectCrossing(table, inBatch));
    const copy = targetTables.find(({ sql }) => sql === table.sql);
    if (!copy) continue;
    await refuseOtherSubscription(run, copy);
    for (const change of skipOtherRows(copy, inBatch)) await changeTable(run, move.to, copy, change);
  }
}

/**
 * A row filter would turn an UPDATE that enters the batch into an INSERT. Without one, the target would miss the row.
 * On the guard's error a router deletes and inserts the row instead, where it can.
 */
function rejectCrossing(table: Table, inBatch: InBatch): Change {
  const key = escapeLiteral(table.key?.placement.key ?? '');
  const definition = `AFTER UPDATE ON ${table.sql} FOR EACH ROW WHEN (${inBatch('OLD')} <> ${inBatch('NEW')})
    EXECUTE FUNCTION pgyard.reject_row(${key})`;
  return enabledTrigger(table, 'ALWAYS', 'crossing', definition);
}

function skipOtherRows(table: Table, inBatch: InBatch): Change[] {
  const skip = (events: string, version: 'OLD' | 'NEW'): string =>
    `BEFORE ${events} ON ${table.sql} FOR EACH ROW WHEN (${IS_REPLICATED} AND NOT ${inBatch(version)})
      EXECUTE FUNCTION pgyard.skip_row()`;
  return [
    enabledTrigger(table, 'REPLICA', 'arrivals', skip('INSERT', 'NEW')),
    // A change is matched by the target's primary key, which one of its own rows may share.
    enabledTrigger(table, 'REPLICA', 'changes', skip('UPDATE OR DELETE', 'OLD')),
  ];
}

function enabledTrigger(
  { sql }: Table,
  firing: 'ALWAYS' | 'REPLICA',
  step: Change['step'],
  definition: string,
): Change {
  const name = `!PGYARD_${step}`;
  const change = trigger(step, name, definition);
  return { ...change, sql: `${change.sql}; ALTER TABLE ONLY ${sql} ENABLE ${firing} TRIGGER "${name}"` };
}

/** The triggers cannot tell that subscription's rows from ours, and would drop them. */
async function refuseOtherSubscription({ cluster, move }: BatchRun, { oid, sql }: Table): Promise<void> {
  const target = await cluster.primary(move.to);
  if ((await target.rows('SELECT FROM pg_subscription_rel WHERE srrelid = $1', [oid])).length === 0) return;
  throw new BatchFailure(
    'PGYARD_TABLE_UNMOVABLE',
    `${sql} on ${target.label} is filled by a subscription, and no row filter can name its shard key.`,
    'the batch was undone. Take the table out of that subscription, and run the command again.',
  );
}
