import type { MergeStrategy, SortKey } from '@pgyard/planner';
import type pg from 'pg';
import type { Wire } from '../../driver/wire';
import { isAsDescribed, isFragile } from './description';
import { Feed, FIRST_BATCH_ROWS } from './feed';
import { concatenate, mergeByRank, mergeInProcess, trim, type Batches } from './merge';
import { assertNullElementsSurvive } from './null-elements';
import { rowOrder } from './ordering';
import type { ScatterRun } from './scatter-run';
import { rankingSql, shipRows } from './shipping';

/** Tier 1. Gives undefined, having run nothing, if the rows cannot be merged exactly. */
export async function runMerge(run: ScatterRun, strategy: MergeStrategy): Promise<Batches | undefined> {
  const window = strategy.window(run.request.values);
  if (!window || (run.binary && strategy.order.length > 0)) return undefined;
  const fields = await run.fieldsOf(strategy.gather);
  const width = fields.length - strategy.hidden;
  if (!isAsDescribed(fields.slice(0, width), run.known.description.fields)) throw run.changed(run.finisher.shard);

  if (run.request.exact && fields.some(isFragile)) return undefined;

  const keys = strategy.order.map((key) => ({
    ...key,
    column: key.column < 0 ? fields.length + key.column : key.column,
  }));
  const merge = keys.length > 0 ? await mergerFor(run, strategy, keys, fields) : concatenate;
  if (!merge) return undefined;

  const open = async (wire: Wire, taken?: number): Promise<Feed> => {
    const bound = await run.bindGather(wire, strategy.gather, taken);
    const statement = run.binary ? { ...bound, binary: true } : bound;
    if (!run.request.streaming || taken !== undefined) {
      const rows = await run.gatherRows(wire, strategy.gather, statement, fields);
      run.request.onRows?.(wire.shard, rows);
      return new Feed({ rows, done: true });
    }
    const first = await wire.open(statement, FIRST_BATCH_ROWS);
    run.check(wire, first, fields);
    return new Feed(first, wire, (error) => run.fanOut.fail(error));
  };
  const wires = run.wiresFor(strategy.gather);
  const feeds: (Feed | undefined)[] = [];
  if (run.plan.read.locks) {
    // One shard after another: two statements that lock the same rows then cannot each hold what the other needs.
    let taken = 0;
    for (const wire of wires) {
      if (taken >= window.limit) break;
      const feed = await run.fanOut.unlessDown(wire, open(wire, window.limit < Infinity ? taken : undefined));
      feeds.push(feed);
      taken += feed?.inHand ?? 0;
    }
  } else feeds.push(...(await Promise.all(wires.map((wire) => run.fanOut.unlessDown(wire, open(wire))))));
  run.assertAsDescribed();
  const live = feeds.filter(
    (feed, index): feed is Feed => !!feed && !run.fanOut.missing.has(wires[index]?.shard ?? ''),
  );
  return trim(merge(live), window, width);
}

async function mergerFor(
  run: ScatterRun,
  { gather }: MergeStrategy,
  keys: readonly SortKey[],
  fields: readonly pg.FieldDef[],
): Promise<((feeds: readonly Feed[]) => Batches) | undefined> {
  const order = rowOrder(keys, (column) => fields[column]?.dataTypeID ?? 0);
  const columns = order ? fields.map((field) => ({ fragile: isFragile(field) })) : await run.columnsOf(gather);
  if (keys.some(({ column }) => columns[column]?.fragile) && (await run.readSession()).lossy) return undefined;
  if (order) return (feeds) => mergeInProcess(feeds, order);

  const shipped = await run.columnsOf(gather);
  const positions = keys.map(({ column }) => column);
  const sorted = positions.flatMap((position) => (shipped[position]?.restore ? shipped[position] : []));
  if (sorted.length < keys.length) return undefined;
  return (feeds) =>
    mergeByRank(feeds, async (rows) => {
      const shipment = shipRows(rows, sorted, positions);
      await assertNullElementsSurvive(run, [shipment]);
      const reply = await run.finisher.run({ sql: rankingSql(keys, shipment), values: shipment.values });
      return (reply.rows[0]?.[0] ?? '').slice(1, -1).split(',').map(Number);
    });
}
