import type { Node } from 'libpg-query';
import type { Source, Term } from '../bind/bound';
import { ExtraParameter } from '../plan/read-plan';
import { equalTerms } from '../prune/facts';
import { ownersOfKeys } from '../prune/shards-of';
import { cast, combine, nameList, parameter } from '../sql/tree';
import type { Generator, ShardSelect } from './generate';
import { filterTypeOf, keyTypeName } from './source-filters';

/** A gather of one FROM item. */
export interface Leaf {
  readonly source: Source;
  /** Its gathered columns, in order, each with the reference that fetches it. */
  readonly columns: readonly { readonly term: Term; readonly value: Node }[];
}

interface Part extends ShardSelect {
  readonly name: string;
  readonly leaf?: Leaf | undefined;
}

/**
 * Where a table without conditions is joined to one with them, it waits for that one's rows and fetches only those that
 * match. One customer's invoices then do not bring in every invoice line.
 */
export function withSemiJoins<T extends Part>(generator: Generator, parts: readonly T[]): T[] {
  const result = [...parts];
  const filtered = result.filter(({ leaf, select }) => leaf && select.whereClause);
  for (const from of filtered) {
    result.forEach((part, index) => {
      const narrowed = part.select.whereClause ? undefined : narrow(generator, part, from);
      if (narrowed) filtered.push((result[index] = narrowed));
    });
  }
  return result;
}

function narrow<T extends Part>(generator: Generator, part: T, from: Part): T | undefined {
  const { constraints, bound } = generator.footprint;
  const source = part.leaf?.source;
  if (source?.kind !== 'relation') return undefined;
  const { scan } = source;
  const isKey = ({ term }: { term: Term }): number => Number(term === scan?.key);
  for (const { term, value } of (part.leaf?.columns ?? []).toSorted((a, b) => isKey(b) - isKey(a))) {
    const equals = equalTerms([term], constraints.facts.get(source) ?? []);
    const column = from.leaf?.columns.findIndex((other) => equals.has(other.term)) ?? -1;
    const type = filterTypeOf(term);
    if (column < 0 || !type) continue;

    // NULL stands for more values than are worth sending.
    const keys = cast(parameter(generator.parameters + ExtraParameter.keys), keyTypeName(type, true));
    const whereClause = combine('OR_EXPR', [
      { NullTest: { arg: keys, nulltesttype: 'IS_NULL' } },
      { A_Expr: { kind: 'AEXPR_OP_ANY', name: nameList('='), lexpr: value, rexpr: keys } },
    ]);
    const owners = scan && term === scan.key ? ownersOfKeys(bound.context.map, scan) : undefined;
    return { ...part, select: { ...part.select, whereClause }, semiJoin: { gather: from.name, column, owners } };
  }
  return undefined;
}
