import type { Node } from 'libpg-query';
import type { RelationSource, Term } from '../bind/bound';
import { factsOf, keysOf, type KeySet } from '../prune/facts';
import type { Footprint } from '../prune/footprint';
import { survey } from '../prune/survey';
import { unwrap, visit } from '../sql/tree';
import type { PendingGather } from './pending-gather';

/** A guess at how few rows a gather has, from its conditions alone. */
export const Selectivity = { all: 0, filtered: 1, matched: 2, few: 3 } as const;

export function selectivityOf({ bound }: Footprint, { select, applied = [], local }: PendingGather): number {
  const { relations, queries } = survey(bound, select);
  const levels = [select, ...[...queries].map((query) => query.select)];
  if (levels.some(({ limitCount }) => limitCount) || (local && relations.length === 0)) return Selectivity.few;

  const conditions: Node[] = levels.flatMap(({ whereClause }) => whereClause ?? []);
  const isFiltered = conditions.length > 0;
  visit(select.fromClause, (node) => void conditions.push(unwrap(node, 'JoinExpr')?.quals ?? ({} as Node)));
  const facts = [...applied, ...conditions.flatMap((condition) => factsOf(bound, condition))];
  const matched = relations.flatMap((source) =>
    source.columns.flatMap(({ term }) => (hasValues(keysOf(term, facts)) ? [namesFewRows(source, term)] : [])),
  );
  if (matched.length > 0) return matched.includes(true) ? Selectivity.few : Selectivity.matched;
  return isFiltered ? Selectivity.filtered : Selectivity.all;
}

function hasValues(keys: KeySet | undefined): boolean {
  if (!keys || !('parts' in keys)) return keys?.kind === 'value' || keys?.kind === 'array';
  return keys.kind === 'union' ? keys.parts.every(hasValues) : keys.parts.some(hasValues);
}

function namesFewRows({ scan, relation }: RelationSource, term: Term): boolean {
  const isUnique = relation?.uniqueIndexes.some(({ keys }) => keys.length === 1 && keys[0] === term.column?.name);
  return term === scan?.key || isUnique === true;
}
