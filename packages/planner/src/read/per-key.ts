import type { Node, SelectStmt } from 'libpg-query';
import { termOf, type Query, type Term } from '../bind/bound';
import { ExtraParameter, type SemiJoin } from '../plan/read-plan';
import { equalTerms } from '../prune/facts';
import { ownersOfKeys } from '../prune/shards-of';
import { survey } from '../prune/survey';
import { callBuiltIn, cast, column, nameList, parameter, rewrite, select, target, visit } from '../sql/tree';
import { correlationsIn, gatheredKey, type Correlation } from './correlation';
import type { Generator } from './generate';
import { mayFail } from './may-fail';
import { keyTypeName } from './source-filters';
import { wholeSelect, type WholeSelect } from './whole-select';

const KEY = ['pgyard_keys', 'key'] as const;
const ROWS = 'pgyard_picked';

/** A correlated subquery with a LIMIT, which the shards run once for each value of its one outer column. */
export interface PerKey {
  /** Its rows end with one more column, the key that they are for. */
  readonly whole: WholeSelect;
  readonly correlation: Correlation;
  readonly owners: SemiJoin['owners'];
}

/** An index can then give the first few rows of each key, however many it has. */
export function perKey(generator: Generator, query: Query): PerKey | undefined {
  const { bound, constraints } = generator.footprint;
  if (!query.select.limitCount || query.open) return undefined;
  const { outerReferences, queries, relations, volatileCalls } = survey(bound, query.body);
  const [first] = outerReferences;
  if (first?.kind !== 'column' || volatileCalls.length > 0) return undefined;

  const comparisons: Node[] = [];
  visit(query.body, (node) => void ('A_Expr' in node && comparisons.push(node)));
  const isOuter = (node: Node): boolean => termOf(bound, node) === first.term;
  const correlations = correlationsIn(bound, comparisons, (term) => term !== first.term, isOuter);
  const [correlation] = correlations;
  const shardsCompute = [...queries].map(({ select }) => [select.targetList, select.sortClause]);
  if (!correlation || correlations.length < outerReferences.length || mayFail(shardsCompute)) return undefined;
  const whole = wholeSelect(generator, query, false, true);
  if (!whole?.select.limitCount) return undefined;

  // NULL is never sent as a key, so no row may go with it.
  const matched = whole.drivers.map((scan): Term[] => {
    const source = relations.find((one) => one.scan === scan);
    const equals = equalTerms([first.term], (source && constraints.facts.get(source)) ?? []);
    return [...scan.terms.values()].filter((term) => equals.has(term));
  });
  if (matched.some((terms) => terms.length === 0)) return undefined;
  const [scan, another] = whole.drivers;
  const isShardKey = scan?.key && !another && matched[0]?.includes(scan.key);
  return {
    whole: { ...whole, select: forEachKey(generator, whole.select, correlations) },
    correlation,
    owners: isShardKey ? ownersOfKeys(bound.context.map, scan) : undefined,
  };
}

function forEachKey(generator: Generator, rows: SelectStmt, correlations: readonly Correlation[]): SelectStmt {
  const { type } = correlations[0] as Correlation;
  const keys = cast(parameter(generator.parameters + ExtraParameter.keys), keyTypeName(type, true));
  const picked = rewrite(rows, (node) =>
    correlations.some(({ outer }) => outer === node) ? column(...KEY) : undefined,
  );
  return select({
    targetList: [
      target({ ColumnRef: { fields: [...nameList(ROWS), { A_Star: {} }] } }),
      target(gatheredKey([{ value: column(...KEY), type }])),
    ],
    fromClause: [
      {
        RangeFunction: {
          functions: [{ List: { items: [callBuiltIn('unnest', keys), {} as Node] } }],
          alias: { aliasname: KEY[0], colnames: nameList(KEY[1]) },
        },
      },
      { RangeSubselect: { lateral: true, subquery: { SelectStmt: picked }, alias: { aliasname: ROWS } } },
    ],
  });
}
