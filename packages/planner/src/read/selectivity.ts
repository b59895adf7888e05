import type { Node } from 'libpg-query';
import type { Bound, RelationSource, Term } from '../bind/bound';
import { factsOf, keysOf, type KeySet } from '../prune/facts';
import type { Footprint } from '../prune/footprint';
import { survey } from '../prune/survey';
import { conjuncts, unwrap, visit } from '../sql/tree';
import type { PendingGather } from './pending-gather';

/** A guess at how few rows a gather has, from its conditions alone. */
export const Selectivity = { all: 0, local: 1, filtered: 2, matched: 3, few: 4 } as const;

export function selectivityOf({ bound }: Footprint, { select, applied = [], local }: PendingGather): number {
  const { relations, queries } = survey(bound, select);
  const levels = [select, ...[...queries].map((query) => query.select)];
  if (levels.some(({ limitCount }) => limitCount) || (local && relations.length === 0)) return Selectivity.few;

  const conditions: Node[] = levels.flatMap(({ whereClause }) => whereClause ?? []);
  const isFiltered = conditions.flatMap(conjuncts).some((node) => !isJoinCondition(bound, node));
  visit(select.fromClause, (node) => void conditions.push(unwrap(node, 'JoinExpr')?.quals ?? ({} as Node)));
  const facts = [...applied, ...conditions.flatMap((condition) => factsOf(bound, condition))];
  const matched = relations.flatMap((source) =>
    source.columns.flatMap(({ term }) =>
      hasValues(keysOf(term, facts)) ? [term === source.scan?.key || isUnique(source, term)] : [],
    ),
  );
  if (matched.length > 0) return matched.includes(true) ? Selectivity.few : Selectivity.matched;
  // A local gather is given up if it is large.
  return isFiltered ? Selectivity.filtered : local ? Selectivity.local : Selectivity.all;
}

/** The columns of its tables that have a unique index to themselves. */
export function uniqueTermsOf({ bound }: Footprint, { select }: PendingGather): Set<Term> {
  const { relations } = survey(bound, select.fromClause);
  return new Set(
    relations.flatMap((source) => source.columns.map(({ term }) => term).filter((term) => isUnique(source, term))),
  );
}

function isJoinCondition(bound: Bound, condition: Node): boolean {
  return 'A_Expr' in condition && factsOf(bound, condition)[0]?.kind === 'equal';
}

function hasValues(keys: KeySet | undefined): boolean {
  if (!keys || !('parts' in keys)) return keys?.kind === 'value' || keys?.kind === 'array';
  return keys.kind === 'union' ? keys.parts.every(hasValues) : keys.parts.some(hasValues);
}

function isUnique({ relation }: RelationSource, term: Term): boolean {
  return relation?.uniqueIndexes.some(({ keys }) => keys.length === 1 && keys[0] === term.column?.name) === true;
}
