import { groupBy } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import {
  indexesSharedWithCopies,
  INSERTING_SETTING,
  INSERTING_SQL,
  MATCH_SQL,
  type CheckedIndex,
} from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import { isSharded } from '../cluster/row-key';
import { readListed, tablesMovedBy } from '../cluster/tables';
import type { BatchRun } from '../run/batch-run';
import { copyConflictSql, deleteCopiesSql, IS_COPYING_SQL, isCopySql } from './copies-sql';
import { triggerFunctionSql } from './move-function';
import { changeTable } from './prepare-tables';

/**
 * An unowned row still has its place in the shard's unique indexes. So a trigger deletes one that is in a new row's way
 * and is only waiting for the clean-up. If replication is keeping it up to date, the trigger tells the router instead.
 */
export async function guardUniqueValues(run: BatchRun, shard: ShardName): Promise<void> {
  const { cluster, move } = run;
  if (move.cargo.kind === 'references') return;
  const server = await cluster.primary(shard);
  const moved = tablesMovedBy(move, await readListed(server, cluster.map));
  const indexes = await indexesSharedWithCopies(server, cluster.map);
  for (const [tableName, own] of groupBy(indexes, (index) => index.tableName)) {
    const { oid } = await server.row<{ oid: number }>('SELECT $1::regclass::oid::int8::float8 AS oid', [tableName]);
    const table = moved.find((one) => one.oid === oid);
    if (!table || !isSharded(table)) continue;
    const isCopy = isCopySql(table, table.sql, shard === cluster.map.home);
    const steps = [];
    for (const index of own) {
      const sql = `SELECT ${MATCH_SQL} AS match FROM pg_index i WHERE indexrelid = $1`;
      steps.push(stepFor(index, isCopy, (await server.row<{ match: string }>(sql, [index.definition.oid])).match));
    }
    const name = `pgyard.pgyard_move_copies_${oid}`;
    const body = `#variable_conflict use_column
      DECLARE pgyard_role text;
      BEGIN
        IF TG_OP = 'INSERT' THEN PERFORM set_config('${INSERTING_SETTING}', ${INSERTING_SQL}, true); END IF;
        ${steps.join('\n')}
        RETURN NEW;
      END`;
    // The name puts it after the application's triggers, which may change the values.
    await changeTable(run, shard, table, {
      step: 'copies',
      sql: `${triggerFunctionSql(name, body)};
        CREATE OR REPLACE TRIGGER ${escapeIdentifier(`~PGYARD_copies_${oid}`)} BEFORE INSERT OR UPDATE ON ${table.sql}
          FOR EACH ROW EXECUTE FUNCTION ${name}()`,
      undo: `DROP FUNCTION IF EXISTS ${name}() CASCADE`,
    });
  }
}

function stepFor(index: CheckedIndex, isCopy: string, match: string): string {
  const { name, isPartitioned, keys, timing } = index.definition;
  const values = index.keysSql('NEW');
  const table = `${isPartitioned ? '' : 'ONLY '}${index.tableName}`;
  const wanted = `(VALUES (0, ${values.join(', ')})) pgyard_wanted`;
  const inTheWay = `WHERE ${match} AND ${isCopy}`;
  const refuse = copyConflictSql(
    name,
    keys.map(({ sql }) => sql),
    values,
  );
  return `IF (${index.appliesSql('NEW')}) THEN IF EXISTS (SELECT FROM ${table}, ${wanted} ${inTheWay}) THEN
      IF ${IS_COPYING_SQL} THEN ${timing === 'immediate' ? refuse : 'NULL;'}
      ELSE ${deleteCopiesSql(`FROM ${table} USING ${wanted} ${inTheWay}`)}
      END IF;
    END IF; END IF;`;
}
