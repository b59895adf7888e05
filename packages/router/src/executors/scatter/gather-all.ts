import { type Gather, type SemiJoin } from '@pgyard/planner';
import type { BoundStatement, RawRow, Wire } from '../../driver/wire';
import { firstRows } from './first-rows';
import { hasTooManyRows, isPastLocalLimit, localLimitProbe, withLocalLimit } from './local-limit';
import type { ScatterRun } from './scatter-run';
import { textArray } from './shipping';

/** With more distinct values than this, a semi-join is given up and the whole table is fetched. */
const MAX_SEMI_JOIN_KEYS = 50_000;

interface Task {
  readonly gather: Gather;
  readonly keys: readonly (string | undefined)[];
}

/**
 * The rows of each gather, by its name. `isLossy` if the settings would print some of their values inexactly.
 * Undefined if a gather of the finishing server has too many.
 */
export async function gatherAll(
  run: ScatterRun,
  gathers: readonly Gather[],
  isLossy: boolean,
): Promise<Map<string, RawRow[]> | undefined> {
  for (const gather of gathers)
    if (run.known.oversized.has(gather) && (await isStillOversized(run, gather))) return undefined;
  const found = new Map<string, Map<Wire, RawRow[]>>();
  const kept = new Map<string, RawRow[]>();
  const rowsOf = (name: string): RawRow[] => {
    const parts = [...(found.get(name) ?? [])].filter(([wire]) => !run.fanOut.missing.has(wire.shard));
    // `flatMap` copies rows one at a time, which shows in a large gather.
    return kept.get(name) ?? ([] as RawRow[]).concat(...parts.map(([, rows]) => rows));
  };

  while (found.size < gathers.length) {
    const ready = gathers.filter(
      ({ name, semiJoins }) => !found.has(name) && semiJoins.every(({ gather }) => found.has(gather)),
    );
    const tasks = new Map<Wire, Task[]>();
    for (const gather of ready) {
      await run.fieldsOf(gather);
      const { semiJoins } = gather;
      const keys = semiJoins.map((semiJoin) => distinctKeys(rowsOf(semiJoin.gather), semiJoin));
      const dryKeys = run.request.explained?.isDry && semiJoins.length > 0 ? await keysOfDryRun(run) : undefined;
      const owners = dryKeys ? [] : semiJoins.map(({ owners }, index) => keys[index] && owners?.(keys[index]));
      const wires = run.wiresFor(gather).filter(({ shard }) => owners.every((some) => some?.includes(shard) ?? true));
      const task = { gather, keys: keys.map((values) => values && (dryKeys ?? textArray(values))) };
      found.set(gather.name, new Map(wires.map((wire) => [wire, []])));
      for (const wire of wires) tasks.set(wire, [...(tasks.get(wire) ?? []), task]);
    }
    // Each shard takes its statements one after another, and the shards work side by side.
    const work = async (wire: Wire, own: readonly Task[]): Promise<void> => {
      for (const task of own) found.get(task.gather.name)?.set(wire, await gatherFrom(run, wire, task, isLossy));
    };
    await Promise.all([...tasks].map(([wire, own]) => run.fanOut.unlessDown(wire, work(wire, own))));
    run.assertAsDescribed();
    const local = ready.filter(({ shards }) => !shards);
    for (const gather of local) if (hasTooManyRows(rowsOf(gather.name))) run.known.oversized.add(gather);
    if (local.some(({ name }) => isPastLocalLimit(rowsOf(name)))) return undefined;
    // Should a shard go missing, the rows that were passed over for its own would be needed after all.
    for (const gather of run.fanOut.partial ? [] : ready)
      kept.set(gather.name, firstRows(gather, await run.fieldsOf(gather), run.request.values, rowsOf(gather.name)));
  }
  return new Map(gathers.map(({ name }) => [name, rowsOf(name)]));
}

/** It is asked each time, since other values, or another role, may leave few rows. */
async function isStillOversized(run: ScatterRun, gather: Gather): Promise<boolean> {
  if (run.request.explained?.isDry) return false;
  const { finisher } = run;
  const { rows } = await finisher.run(localLimitProbe(await run.bindGather(finisher, gather)));
  if (rows.length === 0) run.known.oversized.delete(gather);
  return rows.length > 0;
}

/** A dry run has no keys, yet asks every shard. An empty list may be planned away, so it is the last resort. */
async function keysOfDryRun(run: ScatterRun): Promise<string> {
  return (await run.readSession()).readsArrayNulls ? '{NULL}' : '{}';
}

async function gatherFrom(run: ScatterRun, wire: Wire, task: Task, isLossy: boolean): Promise<RawRow[]> {
  const bound = await run.bindGather(wire, task.gather, 0, task.keys);
  const statement = task.gather.shards ? bound : withLocalLimit(bound);
  const fields = await run.fieldsOf(task.gather);
  const read = (sent: BoundStatement): Promise<RawRow[]> => run.gatherRows(wire, task.gather, sent, fields);
  return isLossy ? run.exactly(wire, statement, read) : read(statement);
}

function distinctKeys(rows: readonly RawRow[], { column, isOptional, bound }: SemiJoin): string[] | undefined {
  const keys = new Set<string>();
  for (const row of rows) {
    const key = row[column];
    if (typeof key === 'string' && keys.add(key).size > MAX_SEMI_JOIN_KEYS && isOptional) return undefined;
  }
  return bound ? [...keys].filter((key) => Number(key) >= -bound && Number(key) < bound) : [...keys];
}
