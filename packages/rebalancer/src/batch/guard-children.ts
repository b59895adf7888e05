import { groupBy } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import { COPY_CONFLICT, INSERTING_SETTING, INSERTING_SQL, MOVE_OWNS_PREFIX } from '@pgyard/shard-map/internal';
import { escapeLiteral } from 'pg';

import type { Listed } from '../cluster/row-key';
import { readListed, tablesMovedBy } from '../cluster/tables';
import type { BatchRun } from '../run/batch-run';
import { isCopySql, ownsRowSql } from './copies-sql';
import { guardParent } from './guard-parents';
import { AS_MOVER, triggerFunctionSql } from './move-function';
import { changeTable } from './prepare-tables';
import { requireParentsFirst } from './require-parents-first';

/**
 * Readies a shard for copies of the tables that have a parent. No row filter can follow a foreign key, so the target
 * gets all of their rows, and those whose ancestors stay behind dangle there until the clean-up.
 */
export async function guardChildren(run: BatchRun, shard: ShardName): Promise<void> {
  const { cluster, move } = run;
  const moved = tablesMovedBy(move, await readListed(await cluster.primary(shard), cluster.map));
  const keys = moved.flatMap(({ oid, path }) => (path?.keys[0].child.oid === oid ? [path.keys[0]] : []));
  for (const [, own] of groupBy(keys, ({ parent }) => parent.oid)) await guardParent(run, shard, own);
  for (const key of keys) {
    const parts = moved.filter(({ path }) => path?.keys[0] === key);
    const table = parts.find(({ oid }) => oid === key.child.oid);
    if (table) await guardChild(run, shard, table, parts);
    if (key.timing !== 'immediate') await requireParentsFirst(run, shard, key);
  }
}

/** `parts` are the table and its partitions. */
async function guardChild(run: BatchRun, shard: ShardName, table: Listed, parts: readonly Listed[]): Promise<void> {
  const isHome = shard === run.cluster.map.home;
  const owns = parts.map((part) => {
    const name = `${MOVE_OWNS_PREFIX}${part.oid}`;
    const body = `BEGIN RETURN ${ownsRowSql(part, 'pgyard_row', isHome)}; END`;
    const sql = `CREATE OR REPLACE FUNCTION ${name}(pgyard_row ${part.sql}) RETURNS boolean ${AS_MOVER} AS ${escapeLiteral(body)};
      GRANT EXECUTE ON FUNCTION ${name} TO PUBLIC`;
    return { name, sql };
  });
  const skip = `pgyard.pgyard_move_skip_${table.oid}`;
  // As in pgyard.skip_row, ON CONFLICT DO UPDATE must not lose its write to a copy that arrived a moment ago.
  const body = `BEGIN
    IF NOT ${isCopySql(table, 'OLD', isHome)} THEN
      IF TG_OP = 'DELETE' THEN RETURN OLD; END IF;
      RETURN NEW;
    END IF;
    IF TG_OP = 'UPDATE' AND pg_trigger_depth() = 1 AND current_setting('${INSERTING_SETTING}', true) = ${INSERTING_SQL} THEN
      RAISE unique_violation USING MESSAGE = 'this row conflicts with one that is being moved', COLUMN = '${COPY_CONFLICT}';
    END IF;
    RETURN NULL;
  END`;
  // One change, so that the trigger's table lock also keeps writers from seeing the functions come or go.
  await changeTable(run, shard, table, {
    step: 'child',
    sql: `${owns.map(({ sql }) => sql).join(';\n')}; ${triggerFunctionSql(skip, body)};
      CREATE OR REPLACE TRIGGER "!PGYARD_strays" BEFORE UPDATE OR DELETE ON ${table.sql} FOR EACH ROW EXECUTE FUNCTION ${skip}()`,
    undo: `DROP FUNCTION IF EXISTS ${[skip, ...owns.map(({ name }) => name)].join(', ')} CASCADE`,
  });
}
