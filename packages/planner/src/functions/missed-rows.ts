import type { ShardMap } from '@pgyard/shard-map';
import { innerQuery, type Bound, type Query, type RelationSource, type Source } from '../bind/bound';
import { placementOf } from '../placement/placement';
import { keysOf } from '../prune/facts';
import type { Relation, Routine } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { relationName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { contains, queriesIn, unwrap, unwrapAll } from '../sql/tree';
import { walk } from '../sql/walk';
import type { BodyWalk } from './body-walk';
import { executesChanges } from './executes-changes';
import { OwnRows } from './own-rows';
import { TriggerValues, type Firing } from './trigger-values';
import { writesOf } from './writes';

/**
 * Why a sharded table's trigger may need rows that are on other shards. A new row's own key needs no check, since its
 * table's guard rejects it on the wrong shard.
 */
export function missedRows(
  firing: Firing,
  bodies: BodyWalk,
  addsHomeRows: boolean,
  schema: SchemaSnapshot,
  map: ShardMap,
): string | undefined {
  const isSharded = (table: Relation | undefined): boolean => !!table && placementOf(table, map).kind === 'sharded';
  for (const { tree, context } of bodies.statements) {
    const ranges = unwrapAll(unwrap(tree, 'TruncateStmt')?.relations, 'RangeVar');
    const emptied = ranges.map((range) => context.schema.relation(relationName(range))).find(isSharded);
    if (emptied) return `removes the rows of "${emptied.name}" for every shard key`;
  }
  const writes = bodies.statements.flatMap(({ tree, context }) => writesOf(tree, context.schema));
  // A trigger that only reads, or any in format 1, may be right without a proof, and must then go on working.
  const needsProof = addsHomeRows || (map.format >= 2 && writes.some(({ table }) => isSharded(table)));
  const stray = strayRows(firing, bodies, map, !needsProof);
  return stray ?? (map.format < 2 ? undefined : hiddenChange(bodies, schema, map));
}

function strayRows(firing: Firing, bodies: BodyWalk, map: ShardMap, isTrusting: boolean): string | undefined {
  const values = new TriggerValues(firing, bodies.statements);
  const rows = new OwnRows(firing.table, values, map, isTrusting);
  for (const statement of values.statements.filter(({ tree }) => queriesIn(tree)[0] === tree)) {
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

/** A change in SQL that no parser has seen: built at run time, or in a function that could not be read. */
function hiddenChange(
  { statements, skipped, rules }: BodyWalk,
  schema: SchemaSnapshot,
  map: ShardMap,
): string | undefined {
  const programs = new Map(statements.map(({ routine, program }) => [routine, program]));
  const unread = new Set(skipped);
  const follow = ({ body }: Routine): void => {
    for (const callee of body?.names.flatMap((name) => schema.routines({ name })) ?? [])
      if (rules.enters(callee) && !programs.has(callee)) unread.add(callee);
  };
  for (const [routine, program] of programs) {
    if (executesChanges(program)) return `may change rows through EXECUTE in ${routine.name}()`;
    if (program.commands.length > 0) follow(routine);
  }
  for (const routine of unread) {
    const tables = routine.body?.targets.flatMap((name) => schema.relations({ name })) ?? [];
    if (routine.body?.dynamic || tables.some((table) => placementOf(table, map).kind === 'sharded'))
      return `may change rows in ${routine.name}() that pgyard cannot trace to a shard key`;
    follow(routine);
  }
  return undefined;
}
