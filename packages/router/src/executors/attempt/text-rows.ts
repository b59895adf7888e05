import type { SqlBuilder } from '@pgyard/planner';
import type { TextRows } from '../../driver/connection';

/** Adds a FROM item that gives the rows, as text columns `c0`, `c1` and so on of the table `pgyard_rows`. */
export function addTextRows(sql: SqlBuilder, rows: TextRows, width: number): SqlBuilder {
  const names = Array.from({ length: width }, (_, index) => `c${index}`);
  sql.add('ROWS FROM (');
  names.forEach((_, index) => {
    sql.add(index > 0 ? ', ' : '', 'pg_catalog.unnest(');
    sql.bind(rows.map((row) => row[index])).add('::pg_catalog.text[])');
  });
  return sql.add(`) pgyard_rows(${names.join(', ')})`);
}

export function textColumn(index: number, typeSql: string): string {
  return `CAST(pgyard_rows.c${index} AS ${typeSql})`;
}
