import { escapeIdentifier, escapeLiteral } from 'pg';

import { movedRowsSql, type Table } from '../cluster/tables';
import { BatchFailure, type BatchRun } from '../run/batch-run';
import { changeTable } from './prepare-tables';

/** Only a replication worker has no query. An application's session may have the replica role too. */
const IS_REPLICATED = 'pg_catalog.current_query() IS NULL';

/**
 * A publication's row filter cannot name a column whose type or collation is not built in, such as citext or a domain.
 * Such a table is published whole, and the target leaves out the rows that are not in the batch.
 */
export function isPublishedWhole({ key, userTyped }: Table): boolean {
  return key !== undefined && userTyped.includes(key.placement.key);
}

/** Gives both shards the triggers that stand in for this batch's row filters. No subscription may be running yet. */
export async function filterOnTarget(
  run: BatchRun,
  tables: readonly Table[],
  targetTables: readonly Table[],
): Promise<void> {
  const { cluster, move } = run;
  for (const table of tables.filter(isPublishedWhole)) {
    const moves = (version: 'OLD' | 'NEW'): string => movedRowsSql(cluster.map, move, table, version);
    const { key = '', distribution = '' } = table.key?.placement ?? {};
    // A row filter would turn an UPDATE that enters the batch into an INSERT. Without one the target would miss the row.
    const reject = `pgyard.reject_row(${escapeLiteral(key)}, ${escapeLiteral(distribution)})`;
    await install(run, move.from, table, 'crossing', 'ALWAYS', {
      '!PGYARD_crossing': `AFTER UPDATE ON ${table.sql} FOR EACH ROW WHEN (${moves('OLD')} <> ${moves('NEW')}) EXECUTE FUNCTION ${reject}`,
    });

    const copy = targetTables.find(({ sql }) => sql === table.sql);
    if (!copy) continue;
    await refuseOtherSubscription(run, copy);
    const skip = (events: string, version: 'OLD' | 'NEW'): string =>
      `BEFORE ${events} ON ${copy.sql} FOR EACH ROW WHEN (${IS_REPLICATED} AND NOT ${moves(version)}) EXECUTE FUNCTION pgyard.skip_row()`;
    await install(run, move.to, copy, 'filter', 'REPLICA', {
      '!PGYARD_filter_new': skip('INSERT', 'NEW'),
      // A change is matched by the target's primary key, which one of its own rows may share.
      '!PGYARD_filter_old': skip('UPDATE OR DELETE', 'OLD'),
    });
  }
}

function install(
  run: BatchRun,
  shard: string,
  table: Table,
  step: 'crossing' | 'filter',
  firing: 'ALWAYS' | 'REPLICA',
  definitions: Readonly<Record<string, string>>,
): Promise<void> {
  const triggers = Object.entries(definitions).map(([name, definition]) => ({
    name: escapeIdentifier(name),
    definition,
  }));
  const sql = triggers.map(
    ({ name, definition }) =>
      `CREATE OR REPLACE TRIGGER ${name} ${definition}; ALTER TABLE ONLY ${table.sql} ENABLE ${firing} TRIGGER ${name}`,
  );
  const undo = triggers.map(({ name }) => `DROP TRIGGER IF EXISTS ${name} ON %TABLE%`);
  return changeTable(run, shard, table, { step, sql: sql.join('; '), undo: undo.join('; ') });
}

/** The triggers cannot tell that subscription's rows from ours, and would drop them. */
async function refuseOtherSubscription({ cluster, move }: BatchRun, { oid, sql }: Table): Promise<void> {
  const target = await cluster.primary(move.to);
  if ((await target.rows('SELECT FROM pg_subscription_rel WHERE srrelid = $1', [oid])).length === 0) return;
  throw new BatchFailure(
    'PGYARD_TABLE_UNMOVABLE',
    `${sql} on ${target.label} is filled by a subscription, and the type of its shard key is not built in.`,
    'the batch was undone. Take the table out of that subscription, and run the command again.',
  );
}
