import type { Node, WithClause } from 'libpg-query';
import { deparse } from './deparse';
import { treeOf } from './parse';

/** The settings under which some values do not print so that they can be read back. */
export interface OutputSettings {
  readonly floatDigits: string;
  readonly dateStyle: string;
}

export const OUTPUT_SETTINGS_SQL = `pg_catalog.current_setting('extra_float_digits'), pg_catalog.current_setting('DateStyle')`;

export function isLossy({ floatDigits, dateStyle }: OutputSettings): boolean {
  return Number(floatDigits) < 1 || !dateStyle.startsWith('ISO');
}

/**
 * The statement with its rows printed so that they can be read back. The settings change only after its last row has
 * been worked out, so that its own casts to text are not touched. They last until the transaction ends.
 */
export function withExactOutput(sql: string): string {
  return `WITH pgyard_exact AS MATERIALIZED (${sql}\n) SELECT * FROM pgyard_exact WHERE (
    SELECT pg_catalog.set_config('extra_float_digits', '3', true) || pg_catalog.set_config('DateStyle', 'ISO', true)
    FROM (SELECT pg_catalog.count(*) AS n FROM pgyard_exact) counted WHERE n >= 0) IS NOT NULL`;
}

/** Likewise for any query, whose WITH must stay at the top if it writes. Undefined if that cannot be written out. */
export function queryWithExactOutput(sql: string): string | undefined {
  const [own, around] = [treeOf(sql), treeOf(withExactOutput('SELECT'))];
  if (!own || !around || !('SelectStmt' in around)) return undefined;
  const [[type, { withClause, ...body }]] = Object.entries(own) as [[string, { withClause?: WithClause }]];
  if (type !== 'SelectStmt' && !('returningClause' in body)) return sql;
  const last = (around.SelectStmt.withClause?.ctes ?? []).map((cte) => ({
    CommonTableExpr: { ...('CommonTableExpr' in cte && cte.CommonTableExpr), ctequery: { [type]: body } as Node },
  }));
  const ctes = [...(withClause?.ctes ?? []), ...last];
  return deparse({ SelectStmt: { ...around.SelectStmt, withClause: { ...withClause, ctes } } });
}

export function restoringSettings({ floatDigits, dateStyle }: OutputSettings): { sql: string; values: string[] } {
  return {
    sql: `SELECT pg_catalog.set_config('extra_float_digits', $1, true), pg_catalog.set_config('DateStyle', $2, true)`,
    values: [floatDigits, dateStyle],
  };
}
