import type { MergeStmt, Node, RangeVar } from 'libpg-query';
import type { Relation, Schema, Trigger } from '../schema/schema';
import { relationName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { resTargets } from '../sql/tree';
import { walk } from '../sql/walk';

/** The bits of `pg_trigger.tgtype`. */
const [INSERT, DELETE, UPDATE] = [4, 8, 16];
const ANY_EVENT = INSERT | DELETE | UPDATE;

/** A table that some SQL may change. */
export interface Write {
  readonly table: Relation;
  readonly events: number;
  /** ON CONFLICT may pass over a new row after its BEFORE triggers have run. */
  readonly maySkip?: boolean;
}

/** With the tables behind views, and those of the partitions and cascades that have triggers. */
export function writesOf(tree: Node, schema: Schema): Write[] {
  const writes: Write[] = [];
  const add = (range: RangeVar | undefined, events: number, set?: Node[], maySkip = false): void => {
    const table = range && schema.relation(relationName(range));
    if (table) writes.push(...writesTo(table, schema, events, set).map((write) => ({ ...write, maySkip })));
  };
  walk(tree, {
    InsertStmt: ({ relation, onConflictClause: conflict }) =>
      add(relation, conflict?.targetList ? INSERT | UPDATE : INSERT, conflict?.targetList, conflict !== undefined),
    UpdateStmt: ({ relation, targetList }) => add(relation, UPDATE, targetList),
    DeleteStmt: ({ relation }) => add(relation, DELETE),
    MergeStmt: ({ relation }: MergeStmt) => add(relation, ANY_EVENT),
    CopyStmt: ({ relation, is_from: isFrom }) => add(isFrom ? relation : undefined, INSERT),
  });
  return writes;
}

export function writesTo(table: Relation, schema: Schema, events = ANY_EVENT, set?: Node[]): Write[] {
  const select = table.view && 'SelectStmt' in table.view.tree ? table.view.tree.SelectStmt : undefined;
  const bases = referencesOf(select?.fromClause ?? []).relations.flatMap((name) => schema.relation(name) ?? []);
  const setsUnique = resTargets(set).some(({ name = '' }) =>
    table.uniqueIndexes.some(({ columns }) => columns.includes(name)),
  );
  const cascading = events & DELETE ? DELETE | UPDATE : setsUnique ? UPDATE : 0;
  const reached = table.reaches.flatMap((name) => {
    const other = schema.relation(name);
    const isPart = other?.ancestors.some((one) => one.schema === table.schema && one.name === table.name);
    return other ? [{ table: other, events: isPart ? events | cascading : cascading }] : [];
  });
  // A row that changes partition is deleted and inserted.
  const moves = events & UPDATE && table.isPartitioned ? [{ table, events: ANY_EVENT }] : [];
  return [
    { table, events },
    ...(table.cascadedInto && cascading ? [{ table, events: cascading }] : []),
    ...moves,
    ...reached,
    ...bases
      .filter((base) => base !== table && base.view === undefined)
      .flatMap((base) => writesTo(base, schema, events)),
  ];
}

export function triggersOf({ table, events }: Write): Trigger[] {
  return table.triggers.filter((trigger) => trigger.events & events);
}
