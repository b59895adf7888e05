import { withColumnTypes } from '../../plan/read/gathered';
import { sqlOf } from '../../plan/read/generate';
import { ExtraParameter, type FinishStrategy, type Gather } from '../../plan/read/read-plan';
import { isAsDescribed, type ShippedColumn } from './description';
import { Feed, FIRST_BATCH_ROWS } from './feed';
import { concatenate, type Batches } from './merge';
import type { ScatterRun } from './scatter-run';
import { restoringSettings, shippedRowsSql, shippedValues, withExactOutput } from './shipping';
import type { RawRow, Wire } from './wire';

const TEXT = 25;

interface Shipment {
  readonly gather: Gather;
  readonly columns: readonly ShippedColumn[];
}

/** Tiers 2 and 3. Gives undefined, having run nothing, if the types of the gathered columns rule the strategy out. */
export async function runFinish(
  run: ScatterRun,
  strategy: FinishStrategy,
  streaming: boolean,
): Promise<Batches | undefined> {
  const shipments: Shipment[] = [];
  for (const gather of strategy.gathers) {
    const columns = await run.columnsOf(gather);
    const fits = ({ restore, typeOid }: ShippedColumn, index: number): boolean =>
      restore !== undefined && (gather.requiredTypes.get(index)?.includes(typeOid) ?? true);
    if (!columns.every(fits)) return undefined;
    shipments.push({ gather, columns });
  }
  for (const sql of strategy.rightsChecks) await run.finisher.run({ sql });
  const data = await gatherAll(run, shipments);

  const { finisher } = run;
  const own = await run.bind(finisher, finishingSql(run, strategy, shipments), strategy.parameters);
  const unused = new Array<null>(firstColumn(run) - 1 - (own.values?.length ?? 0)).fill(null);
  const statement = {
    sql: own.sql,
    types: [...(own.types ?? []), ...unused.map(() => TEXT)],
    values: [...(own.values ?? []), ...unused, ...data],
    binary: run.binary,
  };
  const first = await (streaming ? finisher.open(statement, FIRST_BATCH_ROWS) : finisher.run(statement));
  if (!isAsDescribed(first.fields, run.known.description.fields)) throw run.changed(finisher.shard);
  run.lastFields = first.fields;
  return concatenate([new Feed(first, finisher, (error) => run.fanOut.fail(error))]);
}

/** The parameters that carry the gathered rows. */
async function gatherAll(run: ScatterRun, shipments: readonly Shipment[]): Promise<string[]> {
  const fragile = shipments.some(({ columns }) => columns.some((column) => column.fragile));
  const session = fragile ? await run.readSession() : undefined;

  const gatherFrom = async (wire: Wire, gather: Gather): Promise<RawRow[]> => {
    const statement = await run.bindGather(wire, gather);
    const fields = await run.fieldsOf(gather);
    if (!session?.lossy) return run.gatherRows(wire, statement, fields);
    const exact = { ...statement, sql: withExactOutput(statement.sql) };
    if (!run.access.inTransaction) return run.gatherRows(wire, exact, fields);
    wire.beforeClosing = restoringSettings(session);
    const rows = await run.gatherRows(wire, exact, fields);
    await wire.run(wire.beforeClosing);
    wire.beforeClosing = undefined;
    return rows;
  };

  // Each shard takes its statements one after another, and the shards work side by side.
  const found = new Map<Wire, Map<Gather, RawRow[]>>();
  for (const { gather } of shipments) {
    await run.fieldsOf(gather);
    for (const wire of run.wiresFor(gather))
      found.set(wire, (found.get(wire) ?? new Map<Gather, RawRow[]>()).set(gather, []));
  }
  const gatherOwn = async (wire: Wire, own: Map<Gather, RawRow[]>): Promise<void> => {
    for (const gather of own.keys()) own.set(gather, await gatherFrom(wire, gather));
  };
  await Promise.all([...found].map(([wire, own]) => run.fanOut.unlessDown(wire, gatherOwn(wire, own))));

  const complete = [...found].filter(([wire]) => !run.fanOut.missing.has(wire.shard));
  return shipments.flatMap(({ gather, columns }) =>
    shippedValues(
      complete.flatMap(([, own]) => own.get(gather) ?? []),
      columns.length,
    ),
  );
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
  const body = sqlOf(withColumnTypes(strategy.select, typeOf));
  const { withClause } = strategy.select;
  const keyword = withClause?.recursive ? 'WITH RECURSIVE' : 'WITH';
  const sql = `${keyword} ${ctes.join(', ')}${withClause ? `,${body.slice(keyword.length)}` : ` ${body}`}`;
  run.known.finishingSql.set(strategy, sql);
  return sql;
}
