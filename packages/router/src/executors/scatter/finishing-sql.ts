import { selectSql, Tokens, withColumnTypes, withLateJoins, type FinishStrategy, type Gather } from '@pgyard/planner';
import type { ShippedColumn } from './description';
import { shippedRowsSql, type Shipment } from './shipping';

/** The finishing statement without its gathered rows: text, and the places where rows are looked up by a key. */
export type FinishingBody = readonly (string | { readonly gather: string; readonly keySql: string })[];

/** The part that is slow to write, and the same for any rows. `late` are positions among the strategy's joins. */
export function finishingBody(
  { select, gathers }: FinishStrategy,
  columns: ReadonlyMap<Gather, readonly ShippedColumn[]>,
  late: readonly number[],
): FinishingBody {
  const typeOf = (name: string, index: number): number | undefined =>
    columns.get(gathers.find((gather) => gather.name === name) as Gather)?.[index]?.typeOid;
  const sql = selectSql(withLateJoins(withColumnTypes(select, typeOf), late));
  const lookups = new Set(gathers.filter(({ lookupColumn }) => lookupColumn !== undefined).map(({ name }) => name));
  return lookups.size > 0 ? cutAtLookups(sql, lookups) : [sql];
}

/** The finishing statement, reading each gather's rows from the parameters that start at `firstColumn`. */
export function finishingSql(
  { select: { withClause } }: FinishStrategy,
  body: FinishingBody,
  shipments: ReadonlyMap<Gather, Shipment>,
  firstColumn: number,
): string {
  const ctes: string[] = [];
  const lookups = new Map<string, (keySql: string) => string>();
  let next = firstColumn;
  for (const [{ name, lookupColumn }, shipment] of shipments) {
    const first = next;
    next += shipment.values.length;
    if (lookupColumn !== undefined) lookups.set(name, (keySql) => shippedRowsSql(shipment, first, keySql));
    // Materialized, so that each value is cast once, however often its row is read.
    else ctes.push(`${name} AS MATERIALIZED (${shippedRowsSql(shipment, first)})`);
  }
  const sql = body
    .map((part) => (typeof part === 'string' ? part : ` (${lookups.get(part.gather)?.(part.keySql)}) `))
    .join('');
  const keyword = withClause?.recursive ? 'WITH RECURSIVE' : 'WITH';
  const rest = withClause ? `,${sql.slice(keyword.length)}` : ` ${sql}`;
  return ctes.length > 0 ? `${keyword} ${ctes.join(', ')}${rest}` : sql;
}

/** Cuts out each `gather(key)`. */
function cutAtLookups(sql: string, lookups: ReadonlySet<string>): FinishingBody {
  const tokens = new Tokens(sql);
  const parts: FinishingBody[number][] = [];
  let done = 0;
  for (const [at, { text: gather }] of tokens.all.entries()) {
    if (!lookups.has(gather) || !tokens.is(at + 1, '(')) continue;
    const { end } = tokens.list(at + 1);
    parts.push(tokens.text(done, at), { gather, keySql: tokens.text(at + 1, end) });
    done = end;
  }
  return [...parts, tokens.text(done, tokens.all.length)];
}
