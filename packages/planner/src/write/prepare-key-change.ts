import type { Node, UpdateStmt } from 'libpg-query';
import type { RowMove } from '../plan/write-plan';
import type { Column, Relation } from '../schema/schema';
import { deparse } from '../sql/deparse';
import { expressionOf, typeNameOf } from '../sql/fragments';
import { quoteIdentifier, strings } from '../sql/names';
import { Tokens } from '../sql/pieces';
import { cast, column as columnRef, contains, target, unwrap } from '../sql/tree';
import { singleAssignments } from './assignments';
import { aliasOf } from './row-id';

/** What a SET list gives the key, unless that is nothing or the key that the row has. */
export function newKeyIn(assignments: Node[] | undefined, key: string, sameAs: readonly string[]): Node | undefined {
  const value = singleAssignments(assignments).find(({ name }) => name === key)?.val;
  const names = value && 'ColumnRef' in value ? strings(value.ColumnRef.fields) : [];
  const isSame = names.at(-1) === key && (names.length === 1 || sameAs.includes(names.at(-2) ?? ''));
  return isSame ? undefined : value;
}

/** A row changes shard by a DELETE and an INSERT. Gives the reason where those would not be the same as the UPDATE. */
export function planRowMove(text: string, update: UpdateStmt, table: Relation): RowMove | string {
  if (table.triggers.length > 0) return 'it has triggers';
  if (table.referenced) return 'a foreign key points at it';
  if (table.hasRules || table.hasChildren) return 'it has rules or child tables';
  if (table.rowSecurity) return 'it has row security';
  if (update.returningClause && (mayUseOtherTables(update, table) || namesOldRow(update))) {
    return 'its RETURNING could use more than the new row';
  }
  const assignments = singleAssignments(update.targetList);
  if (assignments.some(({ indirection, val }) => indirection ?? (val && 'MultiAssignRef' in val))) {
    return 'it sets part of a column, or several from a subquery';
  }
  const alias = update.relation?.alias?.aliasname ?? table.name;
  const columns = table.columns.filter(({ generated }) => !generated);
  const exprs = columns.flatMap((column) => {
    const assigned = assignments.find(({ name }) => name === column.name)?.val;
    if (!assigned) return [target(columnRef(alias, column.name))];
    const value = 'SetToDefault' in assigned ? defaultOf(column) : assigned;
    return value ? [target(cast(value, typeNameOf(column.baseTypeSql)))] : [];
  });
  const { relation, fromClause: usingClause, whereClause, withClause } = update;
  const sql =
    exprs.length === columns.length &&
    deparse({ DeleteStmt: { relation, usingClause, whereClause, withClause, returningClause: { exprs } } });
  if (!sql) return 'it sets a column to the next value of a sequence, or has syntax that pgyard cannot rewrite';

  const [take, own] = [new Tokens(sql), new Tokens(text)];

  return {
    take: take.pieces(0, take.all.length),
    columns,
    head: [`INSERT INTO ${quoteIdentifier(table.schema)}.${quoteIdentifier(table.name)} AS ${quoteIdentifier(alias)}`],
    returning: own.pieces(own.find(0, 'returning'), own.all.length),
  };
}

function defaultOf({ identity, sequences, defaultSql, domainDefaultSql }: Column): Node | undefined {
  return identity || sequences?.length ? undefined : expressionOf(defaultSql ?? domainDefaultSql ?? 'NULL');
}

function mayUseOtherTables(
  { relation = {}, fromClause, withClause, returningClause }: UpdateStmt,
  table: Relation,
): boolean {
  if (!fromClause && !withClause) return false;
  return contains(returningClause, (node) => {
    if (!('ColumnRef' in node)) return 'SubLink' in node;
    const [first] = strings(node.ColumnRef.fields);
    if (node.ColumnRef.fields?.length !== 1) return first !== aliasOf(relation);
    return !table.columns.some(({ name }) => name === first);
  });
}

function namesOldRow({ returningClause }: UpdateStmt): boolean {
  const isOld = (node: Node): boolean => strings(unwrap(node, 'ColumnRef')?.fields)[0] === 'old';
  return returningClause?.options !== undefined || contains(returningClause, isOld);
}
