import type { Gather } from '@pgyard/planner';
import type { BoundStatement, RawRow, Wire } from '../../driver/wire';
import type { ScatterRun } from './scatter-run';
import { textArray } from './shipping';

/** With more distinct values than this, a semi-join is given up and the whole table is fetched. */
const MAX_SEMI_JOIN_KEYS = 50_000;

interface Task {
  readonly gather: Gather;
  readonly keys: string | undefined;
}

/** The rows of each gather, by its name. `isLossy` if the settings would print some of their values inexactly. */
export async function gatherAll(
  run: ScatterRun,
  gathers: readonly Gather[],
  isLossy: boolean,
): Promise<Map<string, RawRow[]>> {
  const found = new Map<string, Map<Wire, RawRow[]>>();
  const rowsOf = (name: string): RawRow[] =>
    [...(found.get(name) ?? [])].flatMap(([wire, rows]) => (run.fanOut.missing.has(wire.shard) ? [] : rows));

  while (found.size < gathers.length) {
    const ready = gathers.filter(({ name, semiJoin }) => !found.has(name) && (!semiJoin || found.has(semiJoin.gather)));
    const tasks = new Map<Wire, Task[]>();
    for (const gather of ready) {
      await run.fieldsOf(gather);
      const { semiJoin } = gather;
      const keys = semiJoin && distinctKeys(rowsOf(semiJoin.gather), semiJoin.column);
      const owners = keys && semiJoin.owners?.(keys);
      const wires = run.wiresFor(gather).filter(({ shard }) => owners?.includes(shard) ?? true);
      const task = { gather, keys: keys && textArray(keys) };
      found.set(gather.name, new Map(wires.map((wire) => [wire, []])));
      for (const wire of wires) tasks.set(wire, [...(tasks.get(wire) ?? []), task]);
    }
    // Each shard takes its statements one after another, and the shards work side by side.
    const work = async (wire: Wire, own: readonly Task[]): Promise<void> => {
      for (const task of own) found.get(task.gather.name)?.set(wire, await gatherFrom(run, wire, task, isLossy));
    };
    await Promise.all([...tasks].map(([wire, own]) => run.fanOut.unlessDown(wire, work(wire, own))));
    run.assertAsDescribed();
  }
  return new Map(gathers.map(({ name }) => [name, rowsOf(name)]));
}

async function gatherFrom(run: ScatterRun, wire: Wire, task: Task, isLossy: boolean): Promise<RawRow[]> {
  const statement = await run.bindGather(wire, task.gather, 0, task.keys);
  const fields = await run.fieldsOf(task.gather);
  const read = (sent: BoundStatement): Promise<RawRow[]> => run.gatherRows(wire, sent, fields);
  return isLossy ? run.exactly(wire, statement, read) : read(statement);
}

function distinctKeys(rows: readonly RawRow[], column: number): string[] | undefined {
  const keys = new Set<string>();
  for (const row of rows) {
    const key = row[column];
    if (typeof key === 'string' && keys.add(key).size > MAX_SEMI_JOIN_KEYS) return undefined;
  }
  return [...keys];
}
