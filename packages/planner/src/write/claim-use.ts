import type { ShardMap } from '@pgyard/shard-map';
import type { InsertStmt, Node, RangeVar } from 'libpg-query';
import type { Statement } from '../analyse/analysis';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import type { Relation, RoutineBody } from '../schema/schema';
import { relationName } from '../sql/names';
import { listItems, resTargets, unwrap, unwrapAll } from '../sql/tree';
import { walk } from '../sql/walk';
import { knownRowOf, type KnownRow } from './known-row';
import { deleteLeavesWork, insertLeavesWork, updateLeavesWork } from './related-work';
import { mayCheckAcrossShards } from '@pgyard/shard-map/internal';

/** Of a statement that may write a unique value or a foreign key that is checked across shards, and so needs a transaction. */
export interface ClaimUse {
  /** A deferred trigger may do so when its transaction commits. */
  readonly isLate: boolean;
  /** The tables that it upserts where the router cannot send a row on to the shard of its conflict. */
  readonly fixedUpserts: readonly string[];
  readonly knownRow: KnownRow | undefined;
}

/**
 * Undefined if it gives none. Where this errs the shard refuses the claim, and the router runs the statement again.
 */
export function claimUseOf(statement: Statement, context: PlanContext, usage: Usage): ClaimUse | undefined {
  const { action, parsed, references } = statement;
  const { schema, map } = context;
  if (map.format < 2 || !mayCheckAcrossShards(map) || !parsed) return undefined;
  if (!['query', 'copy', 'call', 'do', 'explain'].includes(action.kind)) return undefined;
  const reach = new Reach(context);
  const fixedUpserts: string[] = [];
  const tablesOf = (range: RangeVar | undefined): Relation[] => {
    const table = range && schema.relation(relationName(range));
    return table?.view ? usage.shardedTables.flatMap((name) => reach.named(name)) : table ? [table] : [];
  };
  const change = (range: RangeVar | undefined, test: (table: Relation) => boolean): void => {
    for (const table of tablesOf(range)) reach.change(table, test(table));
  };
  walk(parsed.tree, {
    InsertStmt: (insert) => {
      const isPlain = (table: Relation): boolean =>
        insert === unwrap(parsed.tree, 'InsertStmt') && schema.relation(relationName(insert.relation ?? {})) === table;
      for (const table of tablesOf(insert.relation))
        if (!isPlain(table) && mayConflictElsewhere(insert, table)) fixedUpserts.push(table.name);
      const sets = (table: Relation): boolean => setsClaimed(insert.onConflictClause?.targetList, table, map);
      change(insert.relation, (table) =>
        isPlain(table) ? givesClaimed(insert, table) || insertLeavesWork(table) || sets(table) : hasClaims(table),
      );
    },
    UpdateStmt: ({ relation, targetList }) => {
      const isView = schema.relation(relationName(relation ?? {}))?.view !== undefined;
      change(relation, (table) => (isView ? hasClaims(table) : setsClaimed(targetList, table, map)));
    },
    DeleteStmt: ({ relation }) => change(relation, deleteLeavesWork),
    MergeStmt: ({ relation }) => change(relation, hasClaims),
    CopyStmt: ({ relation, is_from: isFrom }) => change(isFrom ? relation : undefined, hasClaims),
  });
  const bodies = references.functions.flatMap((name) => schema.routines(name)).flatMap(({ body }) => body ?? []);
  if (action.kind === 'do') bodies.push(action.body);
  // No transaction can be put around a procedure that ends its own.
  const mayWrite =
    (usage.hidden ?? usage.home ?? usage.writesReference) && !bodies.some(({ names }) => names.includes('commit'));
  if (mayWrite) for (const body of bodies) if (usage.hidden || !body.dynamic) reach.body(body);
  const { claims, isLate } = reach;
  if (!claims) return undefined;
  return { isLate, fixedUpserts, knownRow: usage.hidden ? undefined : knownRowOf(parsed.tree, context) };
}

/** Whether the row that ON CONFLICT looks for may be on another shard than the new one. */
export function mayConflictElsewhere({ onConflictClause }: InsertStmt, table: Relation): boolean {
  if (!onConflictClause) return false;
  const { conname, indexElems } = onConflictClause.infer ?? {};
  const named = indexElems && unwrapAll(indexElems, 'IndexElem').map(({ name }) => name ?? null);
  return table.uniqueIndexes.some(({ name, keys, claims }) => {
    const isNamed = named?.every((key) => key === null || keys.includes(key)) ?? true;
    return claims && isNamed && (conname ?? name) === name;
  });
}

/** Follows a change through the triggers that it fires, by the names in their bodies. */
class Reach {
  claims = false;
  isLate = false;
  private readonly seen = new Set<Relation | RoutineBody>();

  constructor(private readonly context: PlanContext) {}

  named(name: string): readonly Relation[] {
    const { schema, map } = this.context;
    const listed = map.tables.filter((table) => table.name === name);
    return (listed.length > 0 ? listed : [{ name }]).flatMap((one) => schema.relation(one) ?? []);
  }

  change(table: Relation, claims: boolean): void {
    this.claims ||= claims;
    if (this.seen.has(table)) return;
    this.seen.add(table);
    this.isLate ||= table.hasDeferrableTriggers;
    const claimed = table.uniqueIndexes.flatMap((index) => (index.claims ? index.columns : []));
    for (const { body } of table.triggers.flatMap((name) => this.context.schema.routines(name))) {
      if (!body) continue;
      this.claims ||= claimed.some((column) => body.names.includes(column) && !table.primaryKey.includes(column));
      this.body(body);
    }
  }

  body(body: RoutineBody): void {
    if (this.seen.has(body)) return;
    this.seen.add(body);
    this.claims ||= body.dynamic;
    for (const table of body.targets.flatMap((name) => this.named(name))) this.change(table, hasClaims(table));
    for (const routine of body.names.flatMap((name) => this.context.schema.routines({ name })))
      if (routine.body) this.body(routine.body);
  }
}

function hasClaims(table: Relation): boolean {
  const leavesWork = insertLeavesWork(table) || deleteLeavesWork(table) || table.relocates;
  return leavesWork || table.uniqueIndexes.some(({ claims }) => claims);
}

/** An id that is left to its sequence needs no claim. */
function givesClaimed({ cols, selectStmt }: InsertStmt, table: Relation): boolean {
  const listed = cols ? resTargets(cols).map(({ name }) => name) : table.columns.map(({ name }) => name);
  const rows = unwrap(selectStmt, 'SelectStmt')?.valuesLists?.map(listItems);
  const isLeftOut = (column: string): boolean => {
    const place = listed.indexOf(column);
    return !selectStmt || place < 0 || rows?.every((row) => unwrap(row[place], 'SetToDefault') !== undefined) === true;
  };
  return table.uniqueIndexes.some(({ claims }) => claims && !(claims.drawnColumn && isLeftOut(claims.drawnColumn)));
}

function setsClaimed(assignments: Node[] | undefined, table: Relation, map: ShardMap): boolean {
  const placement = placementOf(table, map);
  const set = resTargets(assignments).map(({ name }) => name);
  const isSet = (name: string): boolean =>
    set.includes(name) || (set.length > 0 && table.columns.some((column) => column.name === name && column.generated));
  const key = placement.kind === 'sharded' ? [placement.key] : [];
  if (updateLeavesWork(table, set, map)) return true;
  return table.uniqueIndexes.some(({ claims, columns }) => claims && [...columns, ...key].some(isSet));
}
