import type { Node, RangeVar } from 'libpg-query';
import type { RelationSource } from '../bind/bound';
import { SHARD_SETTING, type RowLock } from '../plan/write-plan';
import type { Relation } from '../schema/schema';
import { expressionOf } from '../sql/fragments';
import { dottedName, quoteIdentifier, strings } from '../sql/names';
import { contains, unwrap } from '../sql/tree';

/** The name under which a statement of ours has the rows that were read for it. */
export const FOUND = 'pgyard_found';

const SHARD_SQL = `pg_catalog.current_setting('${SHARD_SETTING}', true)`;
const FLOATS = [700, 701];

export function aliasOf({ alias, relname = '' }: RangeVar): string {
  return alias?.aliasname ?? relname;
}

/** Names one version of one row in the whole cluster. With its xmin, a ctid that has been reused is another id. */
export function rowIdSql(alias: string, isSharded: boolean): string {
  const columns = ['tableoid', 'ctid', 'xmin'].map((name) => `${quoteIdentifier(alias)}.${name}`);
  return `pg_catalog.concat_ws(' ', ${columns.join(', ')}, ${isSharded ? SHARD_SQL : `'', '${SHARD_SETTING}'`})`;
}

export function rowId({ range, scan }: RelationSource): Node {
  return expressionOf(rowIdSql(aliasOf(range), scan !== undefined)) as Node;
}

/** Holds for the row that has this id. The server finds it by its ctid. */
export function hasIdSql({ range, scan }: RelationSource, id: string): string {
  const alias = aliasOf(range);
  return `(${quoteIdentifier(alias)}.ctid, ${rowIdSql(alias, scan !== undefined)}) = (${ctidSql(id)}, ${id})`;
}

export function ctidSql(id: string): string {
  return `CAST(pg_catalog.split_part(${id}, ' ', 2) AS pg_catalog.tid)`;
}

/** Tells the planner, by a parameter, which shards the rows are on. */
export function onShardsSql(slot: number): string {
  return `${SHARD_SQL} = ANY ($${slot})`;
}

/** The number of that parameter, if this is such a condition. */
export function shardsParameter(node: Node): number | undefined {
  const { kind, lexpr, rexpr } = unwrap(node, 'A_Expr') ?? {};
  const isOurs = kind === 'AEXPR_OP_ANY' && namesSetting(unwrap(lexpr, 'FuncCall')?.args?.[0]);
  return isOurs ? unwrap(rexpr, 'ParamRef')?.number : undefined;
}

/** The first column of a row id, or undefined for any other node. */
export function rowIdColumn(node: Node): Node | undefined {
  const { funcname, args = [] } = unwrap(node, 'FuncCall') ?? {};
  return funcname && dottedName(funcname).name === 'concat_ws' && contains(args.at(-1), namesSetting)
    ? args[1]
    : undefined;
}

export function usesRowIds(tree: unknown): boolean {
  return contains(tree, (node) => rowIdColumn(node) !== undefined);
}

export function lastName(node: Node | undefined): string | undefined {
  return strings(unwrap(node, 'ColumnRef')?.fields?.slice(-1))[0];
}

/** The columns by which a row is found again once it has changed. JSON prints all but floats exactly. */
function stableKey({ primaryKey, columns, hasChildren }: Relation): Relation['columns'] {
  const key = primaryKey.flatMap((name) => columns.find((column) => column.name === name) ?? []);
  return hasChildren || key.some(({ baseTypeOid }) => FLOATS.includes(baseTypeOid)) ? [] : key;
}

export function stableKeySql({ range, relation, columns: named }: RelationSource & { relation: Relation }): string {
  const columns = stableKey(relation).map((column) =>
    [aliasOf(range), named[relation.columns.indexOf(column)]?.name ?? ''].map(quoteIdentifier).join('.'),
  );
  return columns.length > 0
    ? `CAST(pg_catalog.to_json(ROW(${columns.join(', ')})) AS pg_catalog.text)`
    : `CAST('' AS pg_catalog.text)`;
}

/** Without `followsChanges`, a row that has changed since it was read is left unlocked. */
export function rowLock(table: Relation, source: RelationSource, clause: string, followsChanges: boolean): RowLock {
  const isSharded = source.scan !== undefined;
  const id = rowIdSql('t', isSharded);
  const name = `${source.range.inh ? '' : 'ONLY '}${quoteIdentifier(table.schema)}.${quoteIdentifier(table.name)}`;
  const key = followsChanges ? stableKey(table) : [];
  const peekSql = `SELECT ${id} FROM ${name} t WHERE t.ctid = ANY ($1) AND ${id} = ANY ($2)`;
  if (key.length === 0) return { sql: `${peekSql} ${clause}`, peekSql, isSharded, byKey: false };
  const fields = key.map(({ baseTypeSql }, at) => `f${at + 1} ${baseTypeSql}`).join(', ');
  const matches = key.map((column, at) => `t.${quoteIdentifier(column.name)} = k.f${at + 1}`).join(' AND ');
  const keys = `ROWS FROM (pg_catalog.json_to_recordset($1) AS (${fields})) WITH ORDINALITY k`;
  return {
    sql: `SELECT ${id} FROM ${name} t JOIN ${keys} ON ${matches} ORDER BY k.ordinality ${clause}`,
    peekSql,
    isSharded,
    byKey: true,
  };
}

function namesSetting(node: Node | undefined): boolean {
  return unwrap(node, 'A_Const')?.sval?.sval === SHARD_SETTING;
}
