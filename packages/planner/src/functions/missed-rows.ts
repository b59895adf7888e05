import type { ShardMap } from '@pgyard/shard-map';
import type { InsertStmt, MergeStmt, UpdateStmt } from 'libpg-query';
import { innerQuery, type Bound, type Query, type RelationSource, type Source } from '../bind/bound';
import { isSharded, placementOf } from '../placement/placement';
import { keysOf } from '../prune/facts';
import type { Routine } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { relationName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { contains, queriesIn, resTargets, unwrap, unwrapAll } from '../sql/tree';
import { walk } from '../sql/walk';
import { anchorsOf } from './anchors';
import type { BodyWalk } from './body-walk';
import type { Executed } from './executed';
import { hiddenUse } from './hidden-use';
import { OwnRows } from './own-rows';
import { TriggerValues, type Firing, type TracedStatement } from './trigger-values';
import { writesOf } from './writes';

type AnyWrite = InsertStmt & UpdateStmt & MergeStmt;

const MISSES = ', and would miss those on other shards';

/** What one firing of a trigger may run. */
export interface TriggerCode {
  readonly bodies: BodyWalk;
  readonly executed: readonly Executed[];
  readonly addsHomeRows: boolean;
  /** Whether a handler may catch a shard's rejection of a row that this function writes. */
  isCaught(routine: Routine): boolean;
}

/** Why a sharded table's trigger may need rows that are on other shards, or lose one that belongs there. */
export function missedRows(
  firing: Firing,
  code: TriggerCode,
  schema: SchemaSnapshot,
  map: ShardMap,
): string | undefined {
  const { bodies, executed } = code;
  for (const { tree, context } of bodies.statements) {
    const ranges = unwrapAll(unwrap(tree, 'TruncateStmt')?.relations, 'RangeVar');
    const tables = ranges.flatMap((range) => context.schema.relation(relationName(range)) ?? []);
    const emptied = tables.find((table) => isSharded(table, map));
    if (emptied) return `removes the rows of "${emptied.name}" for every shard key${MISSES}`;
  }
  const inserts = executed.filter(({ tree }) => tree && 'InsertStmt' in tree);
  const writes = bodies.statements.flatMap(({ tree, context }) => writesOf(tree, context.schema));
  const notifies = bodies.statements.some(({ routine }) => routine.body?.notifies);
  const hasEffects = notifies || inserts.length > 0 || writes.some(({ table }) => isSharded(table, map));
  // A trigger that only reads, or any in format 1, may be right without a proof, and must then go on working.
  const needsProof = code.addsHomeRows || (map.format >= 2 && hasEffects);
  const values = new TriggerValues(firing, bodies.statements);
  const rows = new OwnRows(firing.table, values, map, !needsProof);
  const queries = values.statements.filter(({ tree }) => queriesIn(tree)[0] === tree);
  const missed =
    strayRows(queries, rows) ?? (map.format < 2 ? undefined : hiddenUse(bodies, executed, needsProof, schema, map));
  if (missed) return missed + MISSES;

  // Elsewhere a new row needs no check, since a shard rejects one that it does not own.
  const caught = queries.filter(({ body }) => code.isCaught(body.routine));
  const isUntraced = needsProof && inserts.some(({ routine }) => code.isCaught(routine));
  const lost = isUntraced ? 'inserts rows through EXECUTE' : rejectedWrite(caught, rows, map);
  return lost && `${lost} under an exception handler, which would hide that a shard has rejected them`;
}

function strayRows(statements: readonly TracedStatement[], rows: OwnRows): string | undefined {
  const { isTrusting } = rows;
  for (const statement of statements) {
    const reading = rows.read(statement);
    const queries = [...reading.bound.queries.values()];
    for (const source of shardedSources(reading.bound)) {
      const changer = queries.find(({ target }) => tableBehind(target) === source);
      // The cursor's query is judged in its place.
      if (changer && referencesOf(statement.tree).currentOf !== undefined) continue;
      const key = source.scan?.key;
      const showsKey = key && keysOf(key, reading.needed.get(source) ?? []);
      const isNarrowed = changer ? hasCondition(changer) : source.policies.length > 0 || queries.some(hasCondition);
      if (isTrusting && !showsKey && isNarrowed) continue;
      if (rows.isHere(source, reading)) continue;
      return `${changer ? 'changes' : 'reads'} rows of "${source.relation?.name}" that may have another shard key`;
    }
  }
  return undefined;
}

/** Less those of row security policies, which are the same for a trigger as for any statement. */
function shardedSources({ sources }: Bound): RelationSource[] {
  const tables = [...sources.values()].filter((source) => source.kind === 'relation');
  const inPolicies = new Set<object>();
  for (const { body } of tables.flatMap(({ policies }) => policies))
    walk(body, { RangeVar: (range) => void inPolicies.add(range) });
  return tables.filter(({ scan, range }) => scan && !inPolicies.has(range));
}

function hasCondition({ where, from }: Query): boolean {
  return (
    from[0]?.kind === 'join' || contains(where, (node) => 'A_Expr' in node || 'SubLink' in node || 'FuncCall' in node)
  );
}

function tableBehind(source: Source | undefined): RelationSource | undefined {
  const base = source && innerQuery(source)?.from[0];
  return base ? tableBehind(base) : source?.kind === 'relation' ? source : undefined;
}

/** A write that the trigger's shard may reject. */
function rejectedWrite(statements: readonly TracedStatement[], rows: OwnRows, map: ShardMap): string | undefined {
  for (const statement of statements) {
    const reading = rows.read(statement);
    for (const query of reading.bound.queries.values()) {
      if (query.kind !== 'insert' && query.kind !== 'write') continue;
      const { relation = {}, targetList, onConflictClause, mergeWhenClauses } = query.body as AnyWrite;
      const table =
        tableBehind(query.target)?.relation ?? reading.bound.context.schema.relation(relationName(relation));
      const kind = table && placementOf(table, map).kind;
      if (table && kind === 'reference') return `changes rows of the reference table "${table.name}"`;
      if (!table || kind !== 'sharded') continue;
      const merges = unwrapAll(mergeWhenClauses, 'MergeWhenClause');
      const placing = anchorsOf(table, map).flatMap(({ columns, places }) => (places ? columns : []));
      const lists = [targetList, onConflictClause?.targetList, ...merges.map((one) => one.targetList)];
      const setsKey =
        merges.some(({ commandType }) => commandType === 'CMD_INSERT') ||
        lists.flatMap(resTargets).some(({ name = '' }) => placing.includes(name));
      if ((setsKey && !rows.isTrusting) || (query.kind === 'insert' && !rows.insertsHere(query, table, reading)))
        return `writes rows of "${table.name}" that may have another shard key`;
    }
  }
  return undefined;
}
