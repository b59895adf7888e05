import type { Node } from 'libpg-query';
import type { Term } from '../bind/bound';
import { ExtraParameter } from '../plan/read-plan';
import { equalTerms } from '../prune/facts';
import { ownersOfKeys } from '../prune/shards-of';
import { cast, combine, conjuncts, nameList, parameter } from '../sql/tree';
import type { Generator } from './generate';
import type { PendingGather } from './pending-gather';
import { Selectivity, selectivityOf } from './selectivity';
import { filterTypeOf, keyTypeName } from './source-filters';

interface Ranked {
  part: PendingGather;
  readonly given: PendingGather;
  /** Its own, or that of the gather which narrows it. */
  selectivity: number;
}

/**
 * Where a gather is joined to one that is likely to have fewer rows, it waits for those and fetches only the rows that
 * match. One customer's invoices then do not bring in every invoice line.
 */
export function withSemiJoins(generator: Generator, parts: readonly PendingGather[]): PendingGather[] {
  if (parts.length < 2) return [...parts];
  const all = parts.map((part): Ranked => ({
    part,
    given: part,
    selectivity: selectivityOf(generator.footprint, part),
  }));
  // Only a gather that has left this set narrows another, so none waits in a circle.
  const open = new Set(all);
  const waits = ({ given }: Ranked): boolean =>
    [...open].some(({ part }) => part.gathered.name === given.semiJoin?.gather);
  while (open.size > 0) {
    const from = [...open].filter((one) => !waits(one)).reduce((a, b) => (goesBefore(b, a) ? b : a));
    open.delete(from);
    for (const other of open) {
      if (other.given.semiJoin?.gather === from.part.gathered.name) other.selectivity = from.selectivity;
      const narrowed = isWorthWaiting(other, from) && narrow(generator, other.given, from.part);
      if (narrowed) Object.assign(other, { part: narrowed, selectivity: from.selectivity });
    }
  }
  return all.map(({ part }) => part);
}

/** Of two alike, an outer level comes before its subqueries, and a sharded table before one that need not be gathered. */
function goesBefore(one: Ranked, other: Ranked): boolean {
  const handicap = ({ part }: Ranked): number => (part.gathered.lookup ? 2 : part.local ? 1 : 0);
  return (one.selectivity - other.selectivity || handicap(other) - handicap(one)) > 0;
}

function isWorthWaiting({ part, selectivity }: Ranked, from: Ranked): boolean {
  if (part.local || from.selectivity === Selectivity.all || selectivity === Selectivity.few) return false;
  if (from.selectivity > selectivity) return true;
  return !part.semiJoin && (!from.part.local || part.gathered.lookup !== undefined);
}

function narrow(generator: Generator, part: PendingGather, from: PendingGather): PendingGather | undefined {
  if (part.semiJoin || part.select.limitCount) return undefined;
  const [scan, another] = part.drivers;
  const isKey = ({ term }: { term: Term }): number => Number(!another && term === scan?.key);
  const pairs = [...part.gathered.copies.values()]
    .flatMap(({ term, value }) => {
      const [column, type] = [from.gathered.columnAmong(equalTerms([term], part.needed)), filterTypeOf(term)];
      return column === undefined || !type || !value ? [] : [{ term, value, column, type }];
    })
    .sort((a, b) => isKey(b) - isKey(a));
  if (!pairs[0]) return undefined;

  const tests = pairs.map(({ value, type }, index) => {
    // NULL stands for more values than are worth sending.
    const keys = cast(parameter(generator.parameters + ExtraParameter.keys + index), keyTypeName(type, true));
    return combine('OR_EXPR', [
      { NullTest: { arg: keys, nulltesttype: 'IS_NULL' } },
      { A_Expr: { kind: 'AEXPR_OP_ANY', name: nameList('='), lexpr: value, rexpr: keys } },
    ]) as Node;
  });
  return {
    ...part,
    select: { ...part.select, whereClause: combine('AND_EXPR', [...conjuncts(part.select.whereClause), ...tests]) },
    semiJoin: {
      gather: from.gathered.name,
      columns: pairs.map(({ column }) => column),
      owners: scan && isKey(pairs[0]) ? ownersOfKeys(generator.footprint.bound.context.map, scan) : undefined,
      isOptional: true,
    },
  };
}
