import { ExtraParameter, type FinishStrategy, type Gather } from '@pgyard/planner';
import type { BoundStatement, RawRow, Reply } from '../../driver/wire';
import { addUp } from './add-up';
import { isAsDescribed, type ShippedColumn } from './description';
import { Feed, FIRST_BATCH_ROWS } from './feed';
import { finishingBody, finishingSql, type FinishingBody } from './finishing-sql';
import { gatherAll } from './gather-all';
import { lateJoins } from './late-joins';
import { concatenate, type Batches } from './merge';
import { assertNullElementsSurvive } from './null-elements';
import { FINISH, type ScatterRun } from './scatter-run';
import { shipByKey, shipRows, type Shipment } from './shipping';

const TEXT = 25;

/** Tiers 2 and 3. Gives undefined if the types of the gathered columns, or the size of a table, rule the strategy out. */
export async function runFinish(run: ScatterRun, strategy: FinishStrategy): Promise<Batches | undefined> {
  // Rows from the finishing server would go missing with it.
  if (run.fanOut.partial && strategy.gathers.some(({ shards }) => !shards)) return undefined;
  const described = new Map<Gather, readonly ShippedColumn[]>();
  for (const gather of strategy.gathers) {
    const columns = await run.columnsOf(gather);
    const fits = ({ restore, typeOid }: ShippedColumn, index: number): boolean =>
      restore !== undefined && (gather.requiredTypes.get(index)?.includes(typeOid) ?? true);
    if (!columns.every(fits)) return undefined;
    described.set(gather, columns);
  }
  for (const sql of strategy.rightsChecks) await run.finisher.run({ sql });
  const fragile = [...described.values()].some((columns) => columns.some((column) => column.fragile));
  const rows = await gatherAll(run, strategy.gathers, fragile && (await run.readSession()).lossy);
  if (!rows) return void run.resetCount();
  const rowsOf = (name: string): RawRow[] => rows.get(name) ?? [];
  const [only] = strategy.gathers;
  const totalled = only && (await totalInProcess(run, strategy, only, rowsOf(only.name)));
  if (totalled) return concatenate([new Feed({ rows: totalled, done: true })]);
  const body = bodyOf(run, strategy, described, lateJoins(strategy.joins, rowsOf));
  const shipments = new Map<Gather, Shipment>();
  for (const [gather, columns] of described) {
    const { name, lookupColumn: key } = gather;
    shipments.set(gather, key === undefined ? shipRows(rowsOf(name), columns) : shipByKey(rowsOf(name), columns, key));
  }
  rows.clear();
  await assertNullElementsSurvive(run, shipments.values());

  const { finisher } = run;
  const firstColumn = run.plan.read.parameters + ExtraParameter.firstColumn;
  const sql = finishingSql(strategy, body, shipments, firstColumn);
  const data = [...shipments.values()].flatMap(({ values }) => values);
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

function bodyOf(
  { known }: ScatterRun,
  strategy: FinishStrategy,
  columns: ReadonlyMap<Gather, readonly ShippedColumn[]>,
  late: readonly number[],
): FinishingBody {
  const bodies = known.bodies.get(strategy) ?? new Map<string, FinishingBody>();
  const body = bodies.get(late.join()) ?? finishingBody(strategy, columns, late);
  known.bodies.set(strategy, bodies.set(late.join(), body));
  return body;
}

async function totalInProcess(
  run: ScatterRun,
  { totals }: FinishStrategy,
  gather: Gather,
  rows: readonly RawRow[],
): Promise<RawRow[] | undefined> {
  const window = totals?.window(run.request.values);
  if (!totals || !window || run.binary) return undefined;
  const gathered = await run.fieldsOf(gather);
  const fields = totals.columns.slice(0, totals.width).flatMap(({ column }) => gathered[column] ?? []);
  if (!isAsDescribed(fields, run.known.description.fields)) return undefined;
  run.lastFields = fields;
  return addUp(totals, window, await run.columnsOf(gather), rows);
}
