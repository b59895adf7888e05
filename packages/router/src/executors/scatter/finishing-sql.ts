import { selectSql, Tokens, withColumnTypes, type FinishStrategy, type Gather } from '@pgyard/planner';
import type { ShippedColumn } from './description';
import { shippedRowsSql } from './shipping';

export interface Shipment {
  readonly gather: Gather;
  readonly columns: readonly ShippedColumn[];
}

type RowsSql = (keySql?: string) => string;

/** The finishing statement, reading the gathered rows from the parameters that start at `firstColumn`. */
export function finishingSql(strategy: FinishStrategy, shipments: readonly Shipment[], firstColumn: number): string {
  const ctes: string[] = [];
  const lookups = new Map<string, RowsSql>();
  let next = firstColumn;
  for (const { gather, columns } of shipments) {
    const first = next;
    next += Math.max(1, columns.length);
    const rows: RowsSql = (keySql) => shippedRowsSql(columns, first, keySql);
    if (gather.lookupColumn !== undefined) lookups.set(gather.name, rows);
    // Materialized, so that each value is cast once, however often its row is read.
    else ctes.push(`${gather.name} AS MATERIALIZED (${rows()})`);
  }
  const typeOf = (name: string, index: number): number | undefined =>
    shipments.find(({ gather }) => gather.name === name)?.columns[index]?.typeOid;
  const body = withLookups(selectSql(withColumnTypes(strategy.select, typeOf)), lookups);
  const { withClause } = strategy.select;
  const keyword = withClause?.recursive ? 'WITH RECURSIVE' : 'WITH';
  const rest = withClause ? `,${body.slice(keyword.length)}` : ` ${body}`;
  return ctes.length > 0 ? `${keyword} ${ctes.join(', ')}${rest}` : body;
}

/** Puts a subquery in the place of each `gather(key)`. */
function withLookups(sql: string, lookups: ReadonlyMap<string, RowsSql>): string {
  if (lookups.size === 0) return sql;
  const tokens = new Tokens(sql);
  let [text, done] = ['', 0];
  for (const [at, { text: name }] of tokens.all.entries()) {
    const rows = lookups.get(name);
    if (!rows || !tokens.is(at + 1, '(')) continue;
    const { end } = tokens.list(at + 1);
    text += `${tokens.text(done, at)} (${rows(tokens.text(at + 1, end))}) `;
    done = end;
  }
  return text + tokens.text(done, tokens.all.length);
}
