import type { Node, TypeName } from 'libpg-query';
import type { Term } from '../bind/bound';
import { ExtraParameter } from '../plan/read-plan';
import { equalTerms } from '../prune/facts';
import { ownersOfKeys } from '../prune/shards-of';
import { builtInType, cast, combine, conjuncts, nameList, parameter } from '../sql/tree';
import type { Generator } from './generate';
import type { PendingGather } from './pending-gather';
import { Selectivity, selectivityOf, uniqueTermsOf } from './selectivity';
import { filterTypeOf, keyTypeName, type FilterType } from './source-filters';

const SMALL_INTEGERS = new Map([
  [21, { name: 'int2', bound: 2 ** 15 }],
  [23, { name: 'int4', bound: 2 ** 31 }],
]);

/** A column of one gather that must have one of the values in a column of another. */
interface Match {
  readonly term: Term;
  readonly value: Node;
  readonly type: FilterType;
  readonly gather: string;
  readonly column: number;
}

interface Ranked {
  readonly part: PendingGather;
  readonly own: number;
  /** Its own, or that of a gather which narrows it. */
  selectivity: number;
  readonly unique: ReadonlySet<Term>;
  readonly matches: Match[];
}

/**
 * Where a gather is joined to one that is likely to have fewer rows, it waits for those and fetches only the rows that
 * match. One customer's invoices then do not bring in every invoice line.
 */
export function withSemiJoins(generator: Generator, parts: readonly PendingGather[]): PendingGather[] {
  if (parts.length < 2) return [...parts];
  const { footprint } = generator;
  const all = parts.map((part): Ranked => {
    const own = selectivityOf(footprint, part);
    return { part, own, selectivity: own, unique: uniqueTermsOf(footprint, part), matches: [] };
  });
  // Only a gather that has left this set narrows another, so none waits in a circle.
  const open = new Set(all);
  while (open.size > 0) {
    const from = nextOf([...open]);
    open.delete(from);
    for (const other of open) {
      const matches = isWorthWaiting(other, from) ? matchesOf(other.part, from.part) : [];
      other.matches.push(...matches.filter(({ term }) => !other.matches.some((known) => known.term === term)));
      if (matches.length > 0 || waitsFor(other, from))
        other.selectivity = Math.max(other.selectivity, from.selectivity);
    }
  }
  return all.map(({ part, matches }) => (matches.length > 0 ? narrowed(generator, part, matches) : part));
}

function waitsFor({ part }: Ranked, other: Ranked): boolean {
  return part.semiJoins?.some(({ gather }) => gather === other.part.gathered.name) === true;
}

/**
 * The one with the fewest rows. Of two alike, an outer level comes before its subqueries, a sharded table before one that
 * need not be gathered, and a parent before its children.
 */
function nextOf(open: readonly Ranked[]): Ranked {
  const isChild = (one: Ranked): boolean =>
    open.some(
      (parent) =>
        parent !== one &&
        matchesOf(parent.part, one.part).some(({ term }) => parent.unique.has(term)) &&
        !matchesOf(one.part, parent.part).some(({ term }) => one.unique.has(term)),
    );
  const scored = open
    .filter((one) => !open.some((other) => waitsFor(one, other)))
    .map((one) => ({ one, handicap: one.part.gathered.lookup ? 3 : one.part.local ? 2 : Number(isChild(one)) }));
  return scored.reduce((a, b) => ((b.one.selectivity - a.one.selectivity || a.handicap - b.handicap) > 0 ? b : a)).one;
}

function isWorthWaiting({ part, own }: Ranked, from: Ranked): boolean {
  if (part.local || part.semiJoins || part.select.limitCount) return false;
  if (from.selectivity === Selectivity.all || own === Selectivity.few) return false;
  return from.selectivity > own || !from.part.local || part.gathered.lookup !== undefined;
}

function matchesOf({ gathered, needed }: PendingGather, from: PendingGather): Match[] {
  return [...gathered.copies.values()].flatMap(({ term, value }) => {
    const [column, type] = [from.gathered.columnAmong(equalTerms([term], needed)), filterTypeOf(term)];
    return column === undefined || !type || !value ? [] : [{ term, value, type, gather: from.gathered.name, column }];
  });
}

function smallIntegerOf({ column }: Term): { name: string; bound: number } | undefined {
  return SMALL_INTEGERS.get(column?.baseTypeOid ?? 0);
}

/** The server hashes the array only if its elements have the column's own type. Otherwise it reads them for each row. */
function keysType(term: Term, type: FilterType): TypeName {
  const small = smallIntegerOf(term);
  return { ...keyTypeName(type, true), ...(small && builtInType(small.name)) };
}

function narrowed(generator: Generator, part: PendingGather, matches: readonly Match[]): PendingGather {
  const { map } = generator.footprint.bound.context;
  const [scan, another] = part.drivers;
  const tests = matches.map(({ term, value, type }, index) => {
    // NULL stands for more values than are worth sending.
    const keys = cast(parameter(generator.parameters + ExtraParameter.keys + index), keysType(term, type));
    return combine('OR_EXPR', [
      { NullTest: { arg: keys, nulltesttype: 'IS_NULL' } },
      { A_Expr: { kind: 'AEXPR_OP_ANY', name: nameList('='), lexpr: value, rexpr: keys } },
    ]) as Node;
  });
  return {
    ...part,
    select: { ...part.select, whereClause: combine('AND_EXPR', [...conjuncts(part.select.whereClause), ...tests]) },
    semiJoins: matches.map(({ term, gather, column }) => ({
      ...{ gather, column, isOptional: true, bound: smallIntegerOf(term)?.bound },
      owners: scan && !another && term === scan.key ? ownersOfKeys(map, scan) : undefined,
    })),
  };
}
