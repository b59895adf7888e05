import type { Node } from 'libpg-query';
import type { Bound, Cte, Query, Reference, RelationSource, Scan } from '../bind/bound';
import { dottedName, isTemporarySchema, type QualifiedName } from '../sql/names';
import { visit } from '../sql/tree';

/** What a part of a statement reads and calls, through its views and policies. */
export interface Survey {
  readonly scans: Scan[];
  readonly relations: RelationSource[];
  /** The levels that lie within it. */
  readonly queries: Set<Query>;
  /** Its references to levels that lie outside it. */
  readonly outerReferences: Reference[];
  /** The CTEs that it reads but does not define. */
  readonly outerCtes: Cte[];
  /** Something in it that only the home shard has. */
  home: string | undefined;
  /** Calls of volatile functions, and samples of reference tables. */
  readonly volatileCalls: Node[];
}

/** `level` counts as within, for a survey of some of its clauses. */
export function survey(bound: Bound, tree: unknown, level?: Query): Survey {
  const { schema } = bound.context;
  const found: Survey = {
    ...{ scans: [], relations: [], queries: new Set(level ? [level] : []), outerReferences: [], outerCtes: [] },
    ...{ home: undefined, volatileCalls: [] },
  };
  const noteCall = (node: Node, name: QualifiedName): void => {
    if (bound.context.functionHome(name) === 'home') found.home ??= `the function ${name.name}()`;
    if (schema.routines(name).some(({ volatility }) => volatility === 'volatile')) found.volatileCalls.push(node);
  };
  const enter = (part: unknown, inPolicy: boolean): void =>
    visit(part, (node) => {
      const query = bound.queries.get(node);
      if (query) found.queries.add(query);
      const reference = 'ColumnRef' in node && !inPolicy ? bound.references.get(node.ColumnRef) : undefined;
      if (reference && !found.queries.has(reference.query)) found.outerReferences.push(reference);
      if ('FuncCall' in node) noteCall(node, dottedName(node.FuncCall.funcname));
      if ('A_Expr' in node) {
        for (const routine of schema.operators(dottedName(node.A_Expr.name))) noteCall(node, routine);
      }
      if ('TypeCast' in node && isTemporarySchema(dottedName(node.TypeCast.typeName?.names).schema))
        found.home ??= 'a temporary type';
      if ('RangeTableSample' in node && isSampleOfCopies(bound, node.RangeTableSample.relation)) {
        found.volatileCalls.push(node);
      }
      const source = bound.sources.get(node as never);
      if (source?.kind === 'cte' && !found.queries.has(source.cte.owner)) found.outerCtes.push(source.cte);
      if (source?.kind !== 'relation') return;
      found.relations.push(source);
      if (source.scan) found.scans.push(source.scan);
      if (source.placement?.kind === 'home') found.home ??= `the home table "${source.range.relname}"`;
      // The copies of a row differ in these, and writes go by the home shard's.
      if (source.placement?.kind === 'reference' && source.usesSystemColumn)
        found.home ??= `a system column of "${source.range.relname}"`;
      enter(source.view?.body, inPolicy);
      for (const policy of source.policies) enter(policy.body, true);
    });
  enter(tree, false);
  return found;
}

function isSampleOfCopies(bound: Bound, table: Node | undefined): boolean {
  const source = table && 'RangeVar' in table ? bound.sources.get(table.RangeVar) : undefined;
  return source?.kind === 'relation' && source.placement?.kind === 'reference';
}
