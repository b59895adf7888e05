import type { SelectStmt } from 'libpg-query';
import { deparse } from '../sql/deparse';
import { expressionOf, typeNameOf } from '../sql/fragments';
import { dottedName, quoteIdentifier } from '../sql/names';
import { builtInType, cast, NULL, rewrite, withoutCasts } from '../sql/tree';
import type { Pin } from './pins';

/** Gives those of the values in $1 that a shard has. It needs no right that the caller's statement does not. */
export function locateSql(pin: Pin): string {
  return `SELECT ${quoteIdentifier(pin.column.name)} ${pinnedRows(pin, 1)}`;
}

/**
 * The SELECT, made to give no rows unless the shard has all the values in that parameter. Under a LIMIT of 0 a server
 * runs nothing, so a shard without them takes no locks and raises no errors of its own.
 */
export function gatedSql(select: SelectStmt, pin: Pin, parameter: number): string | undefined {
  const { limitCount = NULL, limitOption } = select;
  const given = withoutCasts(limitCount);
  if (limitOption === 'LIMIT_OPTION_WITH_TIES' || !('A_Const' in given || 'ParamRef' in given)) return undefined;
  const gate = expressionOf(`CASE ${hasAllSql(pin, parameter)} THEN NULL ELSE 0 END`);
  const limit = cast(limitCount, builtInType('int8'));
  const gated = rewrite(gate, (node) => ('A_Const' in node && node.A_Const.isnull ? limit : undefined));
  return deparse({ SelectStmt: { ...select, limitCount: gated, limitOption: 'LIMIT_OPTION_COUNT' } });
}

/** What follows CASE. A pointer has one value, and a shard that has one of its rows has them all. */
function hasAllSql(pin: Pin, parameter: number): string {
  const rows = pinnedRows(pin, parameter);
  if (pin.isPointer) return `WHEN EXISTS (SELECT ${rows})`;
  return `(SELECT pg_catalog.count(*) ${rows}) WHEN pg_catalog.cardinality($${parameter}::${listType(pin)})`;
}

function pinnedRows(pin: Pin, parameter: number): string {
  const { schema, name } = pin.scan.relation;
  // An extension's type has its operators in its own schema.
  const { schema: operators = 'pg_catalog' } = dottedName(typeNameOf(pin.column.baseTypeSql).names);
  const [table, column] = [`${quoteIdentifier(schema)}.${quoteIdentifier(name)}`, quoteIdentifier(pin.column.name)];
  return `FROM ${table} WHERE ${column} OPERATOR(${quoteIdentifier(operators)}.=) ANY ($${parameter}::${listType(pin)})`;
}

/** The statement may compare a narrow integer with a value that is too large for it. */
function listType({ id, column }: Pin): string {
  if (id.type === 'integer') return 'pg_catalog.int8[]';
  return id.type === 'text' || id.type === 'uuid' ? `pg_catalog.${id.type}[]` : `${column.baseTypeSql}[]`;
}
