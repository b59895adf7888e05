import { ownedSql, type Table } from '../cluster/tables';
import { isMatchedByValues } from '../replication/replica-identity';
import type { BatchRun } from '../run/batch-run';
import { triggerFunctionSql } from './move-function';
import { changeTable } from './prepare-tables';
import { IS_REPLICATED } from './target-filter';

/**
 * A parent may go to the target, with its children, while copies of those are still on their way. They would then look
 * like the target's own rows. A unique index stops them. In a table that has none, this trigger does: the first copy
 * then starts again from a newer snapshot, and a later change gets the batch undone.
 */
export async function refuseLateCopies(run: BatchRun, targetTables: readonly Table[]): Promise<void> {
  const { cluster, move } = run;
  for (const table of targetTables.filter((one) => one.path && isMatchedByValues(one))) {
    const name = `pgyard.pgyard_move_late_${table.oid}`;
    const body = `BEGIN
      IF ${ownedSql(cluster.map, table, move.to, 'NEW')} THEN
        RAISE unique_violation USING MESSAGE = format('a copied row of %s has a parent that this shard owns', TG_RELID::regclass);
      END IF;
      RETURN NULL;
    END`;
    const undo = `DROP FUNCTION IF EXISTS ${name}() CASCADE`;
    // Deferred, since the first copy is one long transaction.
    await changeTable(run, move.to, table, {
      step: 'arrivals',
      sql: `${undo}; ${triggerFunctionSql(name, body)};
        CREATE CONSTRAINT TRIGGER "!PGYARD_late" AFTER INSERT ON ${table.sql} INITIALLY DEFERRED
          FOR EACH ROW WHEN (${IS_REPLICATED}) EXECUTE FUNCTION ${name}();
        ALTER TABLE ONLY ${table.sql} ENABLE REPLICA TRIGGER "!PGYARD_late"`,
      undo,
    });
  }
}
