// SQL for the triggers of a move. It asks `pgyard.owns`, so it follows the cutover without being written again.
import { COPY_CONFLICT, matchSql, MOVE_SUBSCRIPTION_SQL, ownsSql, type ForeignKey } from '@pgyard/shard-map/internal';
import { escapeLiteral } from 'pg';

import { testKeySql, type KeyColumn, type Listed } from '../cluster/row-key';
import { IS_HANDED_OVER_SQL } from '../fence/handover';

/** Transaction ids further ahead than this belong to frozen rows from before a wrap-around. */
const MAX_SUBTRANSACTIONS = 100_000;
export const REMOVED_BY = 'pgyard_transaction';

/** True while replication may change the shard's copies, which must then stay. The subscription outlasts the cutover. */
export const IS_COPYING_SQL = `(CASE WHEN EXISTS (${MOVE_SUBSCRIPTION_SQL}) THEN NOT ${IS_HANDED_OVER_SQL} ELSE false END)`;

/** True if the shard owns the row. A row that dangles is not owned. */
export function ownsRowSql(table: Listed, row: string, isHome: boolean): string {
  const ofKey = ({ placement, type, sql }: KeyColumn): string =>
    `(CASE WHEN ${sql} IS NULL THEN ${isHome && !!placement.nulls} ELSE ${ownsSql(placement.distribution, type, sql)} END)`;
  return `coalesce(${testKeySql(table, row, { ofKey, withoutParent: String(isHome) })}, false)`;
}

/**
 * True if the stored row is a copy. In the middle of a statement the shard's own rows may look unowned too, as when a
 * cascade has yet to reach them. Those lead up to a row that this transaction has written or removed.
 */
export function isCopySql(table: Listed, row: string, isHome: boolean): string {
  const isOwn = testKeySql(table, row, {
    // A row without a key is never copied.
    ofKey: ({ placement, type, sql }) => `(${sql} IS NULL OR ${ownsSql(placement.distribution, type, sql)})`,
    withoutParent: String(isHome),
    atEach: (result, at, key) =>
      `(CASE WHEN ${result} THEN true ELSE ${isWrittenSql(at)}${key ? ` OR ${isRemovedSql(key, at, key.child.columns)}` : ''} END)`,
  });
  return `(NOT ${isOwn})`;
}

/** The table in which transactions note the rows of a parent table that they delete or give another id. */
export function removedParentsOf({ parent }: ForeignKey): string {
  return `pgyard.pgyard_move_parent_${parent.oid}`;
}

/** True if this transaction has removed the parent that these columns of `row` name. */
export function isRemovedSql(key: ForeignKey, row: string, columns: readonly string[]): string {
  return `EXISTS (SELECT FROM ${removedParentsOf(key)} pgyard_removed
    WHERE pgyard_removed.${REMOVED_BY} = pg_current_xact_id() AND ${matchSql(key, row, columns, 'pgyard_removed')})`;
}

/** True if this transaction wrote the row, since no other open transaction's rows can be seen. */
export function isWrittenSql(row: string): string {
  const own = 'pg_current_xact_id()';
  const id = `(${own}::text::int8 + age(${own}::xid) - age(${row}.xmin))`;
  const last = `pg_snapshot_xmax(pg_current_snapshot())::text::int8 + ${MAX_SUBTRANSACTIONS}`;
  return `(CASE WHEN ${id} BETWEEN ${own}::text::int8 AND ${last} THEN pg_xact_status(${id}::text::xid8) = 'in progress' ELSE false END)`;
}

/** PL/pgSQL that deletes copies, which must fire no trigger and no cascade. It needs the variable `pgyard_role`. */
export function deleteCopiesSql(fromOn: string): string {
  return `pgyard_role := current_setting('session_replication_role');
    PERFORM set_config('session_replication_role', 'replica', true);
    DELETE ${fromOn};
    PERFORM set_config('session_replication_role', pgyard_role, true);`;
}

/** PL/pgSQL that raises the error of a unique index, marked so that a router tries again once the copies are current. */
export function copyConflictSql(index: string, keys: readonly string[], values: readonly string[]): string {
  const isShown = `has_table_privilege(session_user, TG_RELID, 'SELECT') AND NOT (SELECT relrowsecurity FROM pg_class WHERE oid = TG_RELID)`;
  const shown = values.map((value) => `coalesce(pgyard.text_of(${value}), 'null')`).join(` || ', ' || `);
  const detail = `${escapeLiteral(`Key (${keys.join(', ')})=(`)} || ${shown} || ') already exists.'`;
  return `RAISE unique_violation USING MESSAGE = ${escapeLiteral(`duplicate key value violates unique constraint "${index}"`)},
    DETAIL = CASE WHEN ${isShown} THEN ${detail} ELSE '' END, CONSTRAINT = ${escapeLiteral(index)},
    SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME, COLUMN = '${COPY_CONFLICT}';`;
}
