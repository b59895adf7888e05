import type { Node, SelectStmt } from 'libpg-query';
import { leavesOf, termOf, type Source, type Term } from '../bind/bound';
import type { GatherJoin, JoinSide } from '../plan/read-plan';
import { builtInOperator } from '../prune/facts';
import { conjuncts, rewrite, unwrap } from '../sql/tree';
import type { Gathered } from './gathered';
import type { SplitState } from './split-state';

/** By default a server reorders no more JOINs than this, so with more it may need an ON clause where it stands. */
const JOIN_COLLAPSE_LIMIT = 8;

interface Operand {
  readonly node: Node;
  readonly term: Term;
  readonly gathered: Gathered;
}

interface Equality {
  readonly condition: Node;
  /** In the order of their gathers' names. */
  readonly operands: readonly [Operand, Operand];
}

/** The joins between the gathers of a level, if they form a cycle. Marks their conditions for `withLateJoins`. */
export function markCycle(
  state: SplitState,
  gathers: readonly Gathered[],
  from: readonly Source[],
  where: readonly Node[],
): GatherJoin[] {
  const whole = gathers.filter(({ lookup }) => !lookup);
  if (whole.length < 3) return [];
  const on = from.flatMap(leavesOf).length <= JOIN_COLLAPSE_LIMIT ? from.flatMap(innerJoinConditions) : [];
  const pairs = new Map<string, Equality[]>();
  const joined = new Set<Gathered>();
  for (const equality of [...where, ...on].flatMap((condition) => equalityOf(state, whole, condition) ?? [])) {
    const pair = equality.operands.map(({ gathered }) => gathered.name).join();
    pairs.set(pair, [...(pairs.get(pair) ?? []), equality]);
    for (const { gathered } of equality.operands) joined.add(gathered);
  }
  if (pairs.size < joined.size) return [];

  return [...pairs.values()].map((equalities, at): GatherJoin => {
    const location = locationOf(state.joins.length + at);
    const side = (index: 0 | 1): JoinSide => {
      const operands = equalities.map((equality) => equality.operands[index]);
      return {
        gather: (operands[0] as Operand).gathered.name,
        columns: operands.map(
          ({ node, term, gathered }) => gathered.columnAmong(new Set([term])) ?? gathered.addCopy(node, term),
        ),
      };
    };
    for (const { condition } of equalities)
      state.standIns.set(condition, { A_Expr: { ...unwrap(state.copy(condition), 'A_Expr'), location } });
    return [side(0), side(1)];
  });
}

/** Writes the conditions of these joins so that a server cannot join by them, and tests them on rows already joined. */
export function withLateJoins(select: SelectStmt, late: readonly number[]): SelectStmt {
  if (late.length === 0) return select;
  const locations = new Set<number | undefined>(late.map(locationOf));
  const result: Node = { A_Const: { boolval: { boolval: true } } };
  return rewrite(select, (expr) =>
    'A_Expr' in expr && locations.has(expr.A_Expr.location)
      ? { CaseExpr: { args: [{ CaseWhen: { expr, result } }] } }
      : undefined,
  );
}

/** A mark that outlasts copies of the tree and changes no SQL. The parser gives no location below -1. */
function locationOf(join: number): number {
  return -2 - join;
}

function innerJoinConditions(source: Source): Node[] {
  if (source.kind !== 'join' || source.join.jointype !== 'JOIN_INNER') return [];
  return [...conjuncts(source.join.quals), ...[source.left, source.right].flatMap(innerJoinConditions)];
}

function equalityOf(state: SplitState, gathers: readonly Gathered[], condition: Node): Equality | undefined {
  const { bound } = state.generator.footprint;
  const { kind, name, lexpr, rexpr } = unwrap(condition, 'A_Expr') ?? {};
  if (kind !== 'AEXPR_OP' || builtInOperator(bound, name) !== '=') return undefined;
  const [left, right] = [lexpr, rexpr].map((node): Operand | undefined => {
    const term = node && 'ColumnRef' in node ? termOf(bound, node) : undefined;
    if (!node || !term) return undefined;
    const holder = state.gatheredTerms.get(term);
    const gathered = gathers.find((one) => one === holder || one.columnAmong(new Set([term])) !== undefined);
    return gathered && { node, term, gathered };
  });
  if (!left || !right || left.gathered === right.gathered) return undefined;
  return { condition, operands: left.gathered.name < right.gathered.name ? [left, right] : [right, left] };
}
