import { ExtraParameter, type FinishStrategy } from '@pgyard/planner';
import type { BoundStatement, RawRow, Reply } from '../../driver/wire';
import { addUp } from './add-up';
import { isAsDescribed, type ShippedColumn } from './description';
import { Feed, FIRST_BATCH_ROWS } from './feed';
import { finishingSql, type Shipment } from './finishing-sql';
import { gatherAll } from './gather-all';
import { concatenate, type Batches } from './merge';
import { FINISH, type ScatterRun } from './scatter-run';
import { shippedByKey, shippedValues } from './shipping';

const TEXT = 25;

/** Tiers 2 and 3. Gives undefined if the types of the gathered columns, or the size of a table, rule the strategy out. */
export async function runFinish(run: ScatterRun, strategy: FinishStrategy): Promise<Batches | undefined> {
  // Rows from the finishing server would go missing with it.
  if (run.fanOut.partial && strategy.gathers.some(({ shards }) => !shards)) return undefined;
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
  if (!rows) return void run.resetCount();
  const [only] = shipments;
  const totalled = only && (await totalInProcess(run, strategy, only, rows.get(only.gather.name) ?? []));
  if (totalled) return concatenate([new Feed({ rows: totalled, done: true })]);
  const data = shipments.flatMap(({ gather: { name, lookupColumn }, columns }) =>
    lookupColumn === undefined
      ? shippedValues(rows.get(name) ?? [], columns.length)
      : shippedByKey(rows.get(name) ?? [], columns.length, lookupColumn),
  );
  rows.clear();

  const { finisher } = run;
  const firstColumn = run.plan.read.parameters + ExtraParameter.firstColumn;
  const sql = run.known.finishingSql.get(strategy) ?? finishingSql(strategy, shipments, firstColumn);
  run.known.finishingSql.set(strategy, sql);
  const own = await run.bind(finisher, sql, strategy.parameters);
  const unused = new Array<null>(firstColumn - 1 - (own.values?.length ?? 0)).fill(null);
  const statement = {
    sql: own.sql,
    types: [...(own.types ?? []), ...unused.map(() => TEXT)],
    values: [...(own.values ?? []), ...unused, ...data],
    binary: run.binary,
  };
  if (!run.sends(FINISH, finisher, statement)) return concatenate([]);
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
