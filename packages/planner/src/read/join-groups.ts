import type { Node } from 'libpg-query';
import { leavesOf, type Query, type Source, type Term } from '../bind/bound';
import { factsOf } from '../prune/facts';
import type { Footprint } from '../prune/footprint';
import type { Drivers } from '../prune/locality';
import { survey } from '../prune/survey';
import { conjuncts, contains } from '../sql/tree';
import { hasOnlyColumnReferences, termsWithin } from './gather-source';

/** The search for groups takes quadratic time. */
const MAX_ITEMS = 32;

/** FROM items that each shard can join alone, with the conditions that it can test on them. */
export interface JoinGroup {
  readonly items: readonly Source[];
  readonly drivers: Drivers;
  readonly conditions: readonly Node[];
  readonly terms: ReadonlySet<Term>;
}

/** A level's inner joins as one list of items and one of conditions, in which any order is as good. */
export interface Regrouped {
  readonly items: readonly Source[];
  readonly conditions: readonly Node[];
  readonly groups: readonly JoinGroup[];
}

/** Finds the tables that lie together, however the statement orders its joins. Undefined if there are none. */
export function regroup(footprint: Footprint, level: Query): Regrouped | undefined {
  const conditions = conjuncts(level.where);
  const flatten = (source: Source): Source[] => {
    if (source.kind !== 'join' || !isPlainInnerJoin(footprint, level, source)) return [source];
    conditions.push(...conjuncts(source.join.quals));
    return [...flatten(source.left), ...flatten(source.right)];
  };
  const items = level.from.flatMap(flatten);
  if (level.kind !== 'select' || items.length < 2 || items.length > MAX_ITEMS) return undefined;

  const free = new Set(items.filter((item) => hasOnlyColumnReferences(footprint, level, leavesOf(item))));
  const groups: JoinGroup[] = [];
  for (const first of free) {
    let group = groupOf(footprint, level, [first], conditions);
    for (let size = 0; group && size < group.items.length;) {
      size = group.items.length;
      for (const item of free) {
        if (group.items.includes(item) || !isJoinedTo(footprint, group, item, conditions)) continue;
        const members: readonly Source[] = group.items;
        const grown: Source[] = items.filter((one) => one === item || members.includes(one));
        group = groupOf(footprint, level, grown, conditions) ?? group;
      }
    }
    // One table by itself is gathered as a leaf, unless it takes a subquery along.
    if (!group || (group.items.length === 1 && !contains(group.conditions, 'SubLink'))) continue;
    groups.push(group);
    for (const item of group.items) free.delete(item);
  }
  return groups.length > 0 ? { items, conditions, groups } : undefined;
}

/** Its ON clause means the same in WHERE, where a bare name could mean a column of another item. */
function isPlainInnerJoin({ bound }: Footprint, level: Query, { join }: Source & { kind: 'join' }): boolean {
  const { jointype, alias, usingClause, isNatural, quals } = join;
  if (jointype !== 'JOIN_INNER' || alias || usingClause || isNatural) return false;
  const hasBareName = contains(quals, (node) => 'ColumnRef' in node && node.ColumnRef.fields?.length === 1);
  return !hasBareName && survey(bound, quals, level).outerReferences.length === 0;
}

function isJoinedTo({ bound }: Footprint, { terms }: JoinGroup, item: Source, conditions: readonly Node[]): boolean {
  const own = termsWithin(item);
  return conditions
    .flatMap((condition) => factsOf(bound, condition))
    .some(
      (fact) =>
        fact.kind === 'equal' &&
        ((own.has(fact.left) && terms.has(fact.right)) || (own.has(fact.right) && terms.has(fact.left))),
    );
}

function groupOf(
  { bound, locality }: Footprint,
  level: Query,
  items: readonly Source[],
  all: readonly Node[],
): JoinGroup | undefined {
  const terms = new Set(items.flatMap((item) => [...termsWithin(item)]));
  const nodes = items.map(({ node }) => node);
  const driversAmong = (candidates: readonly Drivers[], condition?: Node): Drivers | undefined => {
    const part = survey(bound, [nodes, condition]);
    const isClosed = part.outerReferences.every((one) => one.kind === 'column' && terms.has(one.term));
    return isClosed && part.outerCtes.length === 0 ? locality.choose(candidates, part) : undefined;
  };
  const drivers = driversAmong(items.flatMap((item) => locality.ofItem(level, item)));
  if (!drivers) return undefined;
  const isAboutIt = (condition: Node): boolean => survey(bound, condition).outerReferences.length > 0;
  const conditions = all.filter((condition) => isAboutIt(condition) && driversAmong([drivers], condition));
  return { items, drivers, conditions, terms };
}
