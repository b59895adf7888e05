// Pieces of the queries that read PostgreSQL's catalogs.

// As a join, this would be planned as a scan of all types for each column.
const BASE_OF_CHAIN = '(SELECT typbasetype FROM pg_type WHERE pg_type.oid = chain.oid)';

/** The type that a domain is finally based on, or the type itself. */
export const baseTypeSql = (type: string): string => `(
  WITH RECURSIVE chain(oid) AS (SELECT ${type} UNION ALL SELECT ${BASE_OF_CHAIN} FROM chain WHERE ${BASE_OF_CHAIN} <> 0)
  SELECT oid FROM chain WHERE ${BASE_OF_CHAIN} = 0)`;

/** The names of a table's columns with these numbers, in that order. */
export const columnNamesSql = (table: string, numbers: string): string => `ARRAY(
  SELECT attname FROM unnest(${numbers}) WITH ORDINALITY u(number, position)
  JOIN pg_attribute ON attrelid = ${table} AND attnum = number ORDER BY position)`;

/** How a constraint compares two values, as pieces of SQL. Its own operator knows that 1.0 is 1.00, and what citext ignores. */
export interface Comparison {
  readonly operator: string;
  readonly leftType: string;
  readonly rightType: string;
  readonly collation: string | null;
}

/** SQL for a `Comparison` as JSON, from SQL for the two OIDs. */
export function comparisonOf(operator: string, collation: string): string {
  return `(SELECT json_build_object('operator', format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname),
      'leftType', format_type(oprleft, -1), 'rightType', format_type(oprright, -1),
      'collation', nullif(${collation}, 0)::regcollation::text)
    FROM pg_operator WHERE oid = ${operator})`;
}

/** The casts keep any other operator of that name from being chosen. */
export function compareSql(comparison: Comparison, left: string, right: string): string {
  const { operator, leftType, rightType, collation } = comparison;
  return `(${left})::${leftType} ${operator} (${right})::${rightType}${collation ? ` COLLATE ${collation}` : ''}`;
}
