import type { Node } from 'libpg-query';
import { isHarmless } from '../analyse/built-ins';
import { termOf, type Bound, type Term } from '../bind/bound';
import { survey } from '../prune/survey';
import type { Column } from '../schema/schema';
import { expressionOf } from '../sql/fragments';
import { dottedName } from '../sql/names';
import { column, contains, rewrite, target, unwrap } from '../sql/tree';
import { FOUND } from './row-id';

/** Whether running it twice would show, as with `nextval`. */
export function hasSideEffects(bound: Bound, tree: unknown): boolean {
  return survey(bound, tree).volatileCalls.some((call) => {
    const name = 'FuncCall' in call ? dottedName(call.FuncCall.funcname) : undefined;
    if (!name) return !('RangeTableSample' in call);
    return !isHarmless(name.name) || bound.context.schema.routines(name).some(({ builtIn }) => !builtIn);
  });
}

/** Makes an expression count only for the rows of one clause of a MERGE. */
export type Guard = (value: Node) => Node;

/** Decides where each value of a write by row is worked out: in its read, once its rows are locked, or in the write. */
export class NewValues {
  /** What the read must give, in the caller's terms. */
  readonly read: Node[] = [];
  /** What is worked out from those on the home shard, just once. */
  readonly computed: Node[] = [];

  constructor(private readonly bound: Bound) {}

  /** Gives what stands for the expression in the write. */
  value(expression: Node, inRead: Guard = (value) => value, afterRead: Guard = inRead): Node {
    const { bound } = this;
    const { home, outerReferences } = survey(bound, expression);
    const isTargets = (term: Term): boolean => bound.root.target?.columns.some((one) => one.term === term) === true;
    const isOwn = outerReferences.every((one) => one.kind === 'column' && isTargets(one.term));
    if (isOwn && home === undefined && !contains(expression, 'SelectStmt')) return expression;
    // A record cannot travel as text.
    const fields = unwrap(expression, 'RowExpr');
    if (fields) return { RowExpr: { ...fields, args: fields.args?.map((arg) => this.value(arg, inRead, afterRead)) } };
    if (!hasSideEffects(bound, expression))
      return this.shipped('ColumnRef' in expression ? expression : inRead(expression));

    const rest = rewrite(expression, (node) => {
      if ('ColumnRef' in node) return this.leaf(node, termOf(bound, node));
      return 'SubLink' in node ? this.shipped(inRead(node)) : undefined;
    });
    if (home === undefined) return rest;
    const name = `pgyard_computed_${this.computed.length + 1}`;
    this.computed.push(target(afterRead(rest), name));
    return column(FOUND, name);
  }

  /** A column that an expression goes on to use, and so must keep its collation. */
  leaf(reference: Node, term: Term | undefined): Node {
    return collated(this.shipped(reference), term?.column);
  }

  shipped(expression: Node): Node {
    const name = `pgyard_value_${this.read.length + 1}`;
    this.read.push(target(expression, name));
    return column(FOUND, name);
  }
}

export function collated(arg: Node, origin: Column | undefined): Node {
  const sql = origin?.collationSql;
  const clause = sql === undefined ? undefined : unwrap(expressionOf(`null COLLATE ${sql}`), 'CollateClause');
  return clause ? { CollateClause: { ...clause, arg } } : arg;
}
