import type { ShardName } from '@pgyard/shard-map';
import { matchSql, type ForeignKey } from '@pgyard/shard-map/internal';
import { escapeIdentifier, escapeLiteral } from 'pg';

import type { BatchRun } from '../run/batch-run';
import { isWrittenSql } from './copies-sql';
import { triggerFunctionSql } from './move-function';
import { changeTable } from './prepare-tables';

/**
 * A deferred foreign key lets a transaction's own rows dangle between its statements. Routers would hide those like
 * copies, so while the move lasts the statement that leaves them fails.
 */
export async function requireParentsFirst(run: BatchRun, shard: ShardName, key: ForeignKey): Promise<void> {
  const { child, parent } = key;
  const message = `the foreign key "${key.name}" cannot be deferred while rows of "${child.name}" are being moved`;
  const hint = `Write a row of "${parent.name}" before its rows of "${child.name}", and delete it after them, or try again when the move has ended.`;
  const refuse = `RAISE object_not_in_prerequisite_state USING MESSAGE = ${escapeLiteral(message)}, HINT = ${escapeLiteral(hint)};`;
  const has = (row: string, columns: readonly string[]): string =>
    `EXISTS (SELECT FROM ${parent.rows} p WHERE ${matchSql(key, row, columns)})`;
  const isNull = `num_nulls(${child.columns.map((name) => `NEW.${escapeIdentifier(name)}`).join(', ')}) > 0`;
  // The row itself is looked for, since an earlier trigger may have taken it to another shard.
  const isLeft = `EXISTS (SELECT FROM ${child.rows} c WHERE c.tableoid = TG_RELID AND c.ctid = NEW.ctid AND ${isWrittenSql('c')})`;
  const body = `BEGIN
    IF TG_ARGV[0] = 'child' THEN
      IF NOT ${isNull} AND NOT ${has('NEW', child.columns)} THEN IF ${isLeft} THEN ${refuse} END IF; END IF;
    ELSIF NOT ${has('OLD', parent.columns)} THEN
      IF EXISTS (SELECT FROM ${child.rows} c WHERE ${matchSql(key, 'c', child.columns, 'OLD')}) THEN ${refuse} END IF;
    END IF;
    RETURN NULL;
  END`;
  const name = `pgyard.pgyard_move_order_${child.oid}`;
  // The name puts these after the foreign key's own triggers. Only NO ACTION is ever deferred.
  const attach = (events: string, table: string, end: string): string =>
    `CREATE OR REPLACE TRIGGER ${escapeIdentifier(`~PGYARD_order_${child.oid}`)} AFTER ${events} ON ${table}
      FOR EACH ROW EXECUTE FUNCTION ${name}('${end}')`;
  const events = [
    ...(key.onUpdate === 'no action' ? ['UPDATE'] : []),
    ...(key.onDelete === 'no action' ? ['DELETE'] : []),
  ];
  const statements = [
    triggerFunctionSql(name, body),
    ...(events.length > 0 ? [attach(events.join(' OR '), parent.sql, 'parent')] : []),
    attach('INSERT OR UPDATE', child.sql, 'child'),
  ];
  await changeTable(run, shard, child, {
    step: 'order',
    sql: statements.join(';\n'),
    undo: `DROP FUNCTION IF EXISTS ${name}() CASCADE`,
  });
}
