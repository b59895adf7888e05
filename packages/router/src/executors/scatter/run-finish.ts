import { ExtraParameter, selectSql, withColumnTypes, type FinishStrategy, type Gather } from '@pgyard/planner';
import type { BoundStatement, RawRow, Reply } from '../../driver/wire';
import { addUp } from './add-up';
import { isAsDescribed, type ShippedColumn } from './description';
import { Feed, FIRST_BATCH_ROWS } from './feed';
import { gatherAll } from './gather-all';
import { concatenate, type Batches } from './merge';
import type { ScatterRun } from './scatter-run';
import { shippedRowsSql, shippedValues } from './shipping';

const TEXT = 25;

interface Shipment {
  readonly gather: Gather;
  readonly columns: readonly ShippedColumn[];
}

/** Tiers 2 and 3. Gives undefined, having run nothing, if the types of the gathered columns rule the strategy out. */
export async function runFinish(run: ScatterRun, strategy: FinishStrategy): Promise<Batches | undefined> {
  const shipments: Shipment[] = [];
  for (const gather of strategy.gathers) {
    const columns = await run.columnsOf(gather);
    const fits = ({ restore, typeOid }: ShippedColumn, index: number): boolean =>
      restore !== undefined && (gather.requiredTypes.get(index)?.includes(typeOid) ?? true);
    if (!columns.every(fits)) return undefined;
    shipments.push({ gather, columns });
  }
  for (const sql of strategy.rightsChecks) await run.finisher.run({ sql });
  const fragile = shipments.some(({ columns }) => columns.some((column) => column.fragile));
  const rows = await gatherAll(run, strategy.gathers, fragile && (await run.readSession()).lossy);
  const [only] = shipments;
  const totalled = only && (await totalInProcess(run, strategy, only, rows.get(only.gather.name) ?? []));
  if (totalled) return concatenate([new Feed({ rows: totalled, done: true })]);
  const data = shipments.flatMap(({ gather, columns }) => shippedValues(rows.get(gather.name) ?? [], columns.length));
  rows.clear();

  const { finisher } = run;
  const own = await run.bind(finisher, finishingSql(run, strategy, shipments), strategy.parameters);
  const unused = new Array<null>(firstColumn(run) - 1 - (own.values?.length ?? 0)).fill(null);
  const statement = {
    sql: own.sql,
    types: [...(own.types ?? []), ...unused.map(() => TEXT)],
    values: [...(own.values ?? []), ...unused, ...data],
    binary: run.binary,
  };
  const read = (sent: BoundStatement): Promise<Reply> =>
    run.request.streaming ? finisher.open(sent, FIRST_BATCH_ROWS) : finisher.run(sent);
  const first = await (run.request.exact ? run.exactly(finisher, statement, read) : read(statement));
  if (!isAsDescribed(first.fields, run.known.description.fields)) throw run.changed(finisher.shard);
  run.lastFields = first.fields;
  return concatenate([new Feed(first, finisher, (error) => run.fanOut.fail(error))]);
}

async function totalInProcess(
  run: ScatterRun,
  { totals }: FinishStrategy,
  { gather, columns }: Shipment,
  rows: readonly RawRow[],
): Promise<RawRow[] | undefined> {
  const window = totals?.window(run.request.values);
  if (!totals || !window || run.binary) return undefined;
  const gathered = await run.fieldsOf(gather);
  const fields = totals.columns.slice(0, totals.width).flatMap(({ column }) => gathered[column] ?? []);
  if (!isAsDescribed(fields, run.known.description.fields)) return undefined;
  run.lastFields = fields;
  return addUp(totals, window, columns, rows);
}

function firstColumn(run: ScatterRun): number {
  return run.plan.read.parameters + ExtraParameter.firstColumn;
}

/** The finishing statement, with a CTE in front for each gather. */
function finishingSql(run: ScatterRun, strategy: FinishStrategy, shipments: readonly Shipment[]): string {
  const known = run.known.finishingSql.get(strategy);
  if (known !== undefined) return known;
  let next = firstColumn(run);
  const ctes = shipments.map(({ gather, columns }) => {
    const first = next;
    next += Math.max(1, columns.length);
    // Materialized, so that each value is cast once, however often its row is read.
    return `${gather.name} AS MATERIALIZED (${shippedRowsSql(columns, first)})`;
  });
  const typeOf = (name: string, index: number): number | undefined =>
    shipments.find(({ gather }) => gather.name === name)?.columns[index]?.typeOid;
  const body = selectSql(withColumnTypes(strategy.select, typeOf));
  const { withClause } = strategy.select;
  const keyword = withClause?.recursive ? 'WITH RECURSIVE' : 'WITH';
  const rest = withClause ? `,${body.slice(keyword.length)}` : ` ${body}`;
  const sql = ctes.length > 0 ? `${keyword} ${ctes.join(', ')}${rest}` : body;
  run.known.finishingSql.set(strategy, sql);
  return sql;
}
