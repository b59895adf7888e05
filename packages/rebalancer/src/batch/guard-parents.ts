import type { ShardName } from '@pgyard/shard-map';
import { matchSql, type ForeignKey } from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import type { MoverConnection } from '../cluster/mover-connection';
import type { BatchRun } from '../run/batch-run';
import {
  copyConflictSql,
  deleteCopiesSql,
  IS_COPYING_SQL,
  isRemovedSql,
  isWrittenSql,
  REMOVED_BY,
  removedParentsOf,
} from './copies-sql';
import { keepPrivateSql, triggerFunctionSql } from './move-function';
import { changeTable, dropLastSql } from './prepare-tables';

const INDEX_SQL = `SELECT relname AS name, ARRAY(SELECT quote_ident(unnest($2::text[]))) AS keys
  FROM pg_constraint k JOIN pg_class i ON i.oid = conindid WHERE k.oid = $1`;

/**
 * Gives a table that places others the trigger that keeps its children's copies apart from the shard's own rows.
 * `keys` are the foreign keys that place those children.
 */
export async function guardParent(run: BatchRun, shard: ShardName, keys: readonly ForeignKey[]): Promise<void> {
  const [first] = keys;
  if (!first) return;
  const { parent } = first;
  const name = removedParentsOf(first);
  const quoted = (names: readonly string[]): string[] => [...new Set(names)].map((one) => escapeIdentifier(one));
  const columns = quoted(keys.flatMap((key) => key.parent.columns));
  const values = (version: string): string => columns.map((column) => `${version}.${column}`).join(', ');
  const steps = [];
  for (const key of keys) steps.push(await clearChildrenSql(await run.cluster.primary(shard), key));
  const body = `DECLARE pgyard_role text;
    BEGIN
      IF TG_OP = 'UPDATE' AND record_image_eq(ROW(${values('OLD')}), ROW(${values('NEW')})) THEN RETURN NEW; END IF;
      IF TG_OP <> 'INSERT' THEN INSERT INTO ${name} VALUES (pg_current_xact_id(), ${values('OLD')}); END IF;
      IF TG_OP = 'DELETE' THEN RETURN OLD; END IF;
      ${steps.join('\n')}
      RETURN NEW;
    END`;
  const indexes = [...new Set(keys.map((key) => quoted(key.parent.columns).join(', ')))].map(
    (list, at) =>
      `CREATE INDEX IF NOT EXISTS pgyard_move_parent_${parent.oid}_${at} ON ${name} (${REMOVED_BY}, ${list})`,
  );
  // The trigger's name puts it after the one that deletes a copy whose unique value the new row needs.
  await changeTable(run, shard, parent, {
    step: 'parent',
    sql: `CREATE UNLOGGED TABLE IF NOT EXISTS ${name} AS
        SELECT NULL::xid8 AS ${REMOVED_BY}, ${columns.join(', ')} FROM ${parent.sql} WITH NO DATA;
      ${indexes.join('; ')}; DELETE FROM ${name}; ${keepPrivateSql('TABLE', name)}; ${dropLastSql(name)};
      ${triggerFunctionSql(name, body)};
      CREATE OR REPLACE TRIGGER ${escapeIdentifier(`~PGYARD_parent_${parent.oid}`)}
        BEFORE INSERT OR UPDATE OR DELETE ON ${parent.sql} FOR EACH ROW EXECUTE FUNCTION ${name}()`,
    undo: `DROP FUNCTION IF EXISTS ${name}() CASCADE`,
  });
}

/** Copies that dangle would become the children of a new row that has the id of their parent. */
async function clearChildrenSql(server: MoverConnection, key: ForeignKey): Promise<string> {
  const { child, parent } = key;
  const index = await server.row<{ name: string; keys: string[] }>(INDEX_SQL, [key.oid, parent.columns]);
  const pointsAtNew = matchSql(key, 'c', child.columns, 'NEW');
  const copies = `FROM ${child.rows} c WHERE ${pointsAtNew} AND NOT ${isWrittenSql('c')}
    AND NOT EXISTS (SELECT FROM ${parent.rows} p WHERE ${matchSql(key, 'NEW', parent.columns)})
    AND NOT ${isRemovedSql(key, 'NEW', parent.columns)}`;
  const values = parent.columns.map((column) => `NEW.${escapeIdentifier(column)}`);
  // While replication keeps them up to date, they show that the source has a row with this id.
  return `IF EXISTS (SELECT ${copies}) THEN
      IF ${IS_COPYING_SQL} THEN ${copyConflictSql(index.name, index.keys, values)} END IF;
      ${deleteCopiesSql(copies)}
    END IF;`;
}
