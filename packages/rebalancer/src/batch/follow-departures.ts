import { escapeIdentifier } from 'pg';

import { placingColumns } from '../cluster/row-key';
import { ownedSql, type Table } from '../cluster/tables';
import { isMatchedByValues } from '../replication/replica-identity';
import type { BatchRun } from '../run/batch-run';
import { triggerFunctionSql } from './move-function';
import { changeTable } from './prepare-tables';
import { IS_REPLICATED } from './target-filter';

const DEPARTED_SETTING = 'pgyard.departed';

/**
 * A row that is given a parent on the target leaves the source as an UPDATE and a DELETE, and a router inserts it on the
 * target. If its primary key holds that parent, the replicated UPDATE would collide with the inserted row, and the DELETE
 * would remove it. So a trigger deletes the copy at the UPDATE, and skips the DELETE.
 */
export async function followDepartures(run: BatchRun, targetTables: readonly Table[]): Promise<void> {
  const { cluster, move } = run;
  for (const table of targetTables.filter((one) => one.path && !isMatchedByValues(one))) {
    const isOwn = (row: string): string => ownedSql(cluster.map, table, move.to, row);
    const parentOf = (row: string): string =>
      `ROW(${placingColumns(table)
        .map((column) => `${row}.${escapeIdentifier(column)}`)
        .join(', ')})`;
    const body = `BEGIN
      IF current_setting('${DEPARTED_SETTING}', true) = 'on' THEN
        IF ${isOwn('OLD')} THEN RETURN NULL; END IF;
      END IF;
      IF TG_OP = 'DELETE' THEN RETURN OLD; END IF;
      IF record_image_eq(${parentOf('OLD')}, ${parentOf('NEW')}) THEN RETURN NEW; END IF;
      IF ${isOwn('OLD')} OR NOT ${isOwn('NEW')} THEN RETURN NEW; END IF;
      DELETE FROM ONLY ${table.sql} WHERE ctid = OLD.ctid;
      PERFORM set_config('${DEPARTED_SETTING}', 'on', true);
      RETURN NULL;
    END`;
    const name = `pgyard.pgyard_move_departures_${table.oid}`;
    await changeTable(run, move.to, table, {
      step: 'changes',
      sql: `${triggerFunctionSql(name, body)};
        CREATE OR REPLACE TRIGGER "!PGYARD_departures" BEFORE UPDATE OR DELETE ON ${table.sql}
          FOR EACH ROW WHEN (${IS_REPLICATED}) EXECUTE FUNCTION ${name}();
        ALTER TABLE ONLY ${table.sql} ENABLE REPLICA TRIGGER "!PGYARD_departures"`,
      undo: `DROP FUNCTION IF EXISTS ${name}() CASCADE`,
    });
  }
}
