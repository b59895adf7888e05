import type { Statement } from '../analyse/analysis';
import type { Relay, RelayedTable } from '../analyse/effects';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import type { Routine, RoutineBody } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import type { QualifiedName } from '../sql/names';
import { triggersOf, writesOf, writesTo, type Write } from './writes';

/** What a statement's functions and triggers may do on another shard that belongs on the home shard. */
export function relayOf(
  { parsed, references, action }: Statement,
  tables: readonly RelayedTable[],
  schema: SchemaSnapshot,
  context: PlanContext,
  usage: Usage,
): Relay | undefined {
  if (!parsed || action.kind === 'utility' || action.kind === 'prepare') return undefined;
  const found = new Notifiers(schema, context, usage);
  for (const write of writesOf(parsed.tree, schema)) found.write(write);
  for (const name of references.functions) found.call(name, true);
  if (action.kind === 'do') found.body(action.body, true);
  const { routines, isLate } = found;
  // The shards of a format 1 cluster may have no log to relay by.
  if (routines.length + tables.length === 0 && !(found.mayHideSome && context.map.format >= 2)) return undefined;
  const required = routines.filter(({ isDeclared }) => !isDeclared).map(({ routine }) => routine);
  return {
    notifiers: required.map(({ schema, name }) => ({ schema, name })),
    uncaught: required.find(({ body }) => body?.notifies === 'dynamically')?.name,
    tables: merged(tables),
    isLate,
  };
}

/** Goes by the names in bodies, so that it also sees into those which the parser rejects. */
class Notifiers {
  readonly routines: { readonly routine: Routine; readonly isDeclared: boolean }[] = [];
  isLate = false;
  /** A trigger builds SQL, which may reach functions that its text does not name. */
  mayHideSome = false;
  private triggerDepth = 0;
  private readonly seen = new Set<Routine>();

  constructor(
    private readonly schema: SchemaSnapshot,
    private readonly context: PlanContext,
    private readonly usage: Usage,
  ) {}

  write(write: Write): void {
    // The triggers of other tables fire on the home shard only.
    if (placementOf(write.table, this.context.map).kind !== 'sharded' && !write.table.view) return;
    this.isLate ||= write.table.hasDeferrableTriggers;
    this.triggerDepth++;
    for (const name of [...triggersOf(write), ...write.table.impliedCalls]) this.call(name, true);
    this.triggerDepth--;
  }

  call(name: QualifiedName, isRequired: boolean): void {
    for (const routine of this.schema.routines(name)) {
      if (!routine.body || this.seen.has(routine)) continue;
      this.seen.add(routine);
      const isDeclared = !isRequired || this.usage.isDeclared(routine);
      this.mayHideSome ||= this.triggerDepth > 0 && routine.body.dynamic;
      if (routine.body.notifies) this.routines.push({ routine, isDeclared });
      this.body(routine.body, !isDeclared);
    }
  }

  body({ names, targets }: RoutineBody, isRequired: boolean): void {
    for (const table of targets.flatMap((name) => this.schema.relations({ name })))
      for (const write of writesTo(table, this.schema)) this.write(write);
    for (const name of names) this.call({ name }, isRequired);
  }
}

/** An id is drawn again only if no INSERT gives one. */
function merged(tables: readonly RelayedTable[]): RelayedTable[] {
  return tables.map((table) => {
    const same = tables.filter(({ schema, name }) => schema === table.schema && name === table.name);
    return { ...table, ids: table.ids.filter((id) => same.every(({ ids }) => ids.includes(id))) };
  });
}
