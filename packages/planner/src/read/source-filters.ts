import type { KeyType } from '@pgyard/shard-map';
import type { Node, TypeName } from 'libpg-query';
import { termOf, type Bound, type Query, type Source, type Term } from '../bind/bound';
import type { KeySet } from '../prune/facts';
import { survey } from '../prune/survey';
import { builtInType, cast, combine, conjuncts, nameList, operate, unwrap, visit } from '../sql/tree';
import { mayFail } from './may-fail';

/** The key types on which the planner may write conditions of its own. */
export type FilterType = Exclude<KeyType, 'citext'>;

/** For each FROM item of a level, the conditions of WHERE and ON that may be applied to it before any join. */
export function earlyConditions(query: Query): Map<Source, Node[]> {
  const found = new Map<Source, Node[]>();
  const descend = (source: Source, conditions: Node[]): void => {
    found.set(source, conditions);
    if (source.kind !== 'join') return;
    const { jointype, quals } = source.join;
    const on = conjuncts(quals);
    const forSide = (preserving: string, nulling: string): Node[] => [
      ...(jointype === 'JOIN_INNER' || jointype === preserving ? conditions : []),
      ...(jointype === 'JOIN_INNER' || jointype === nulling ? on : []),
    ];
    descend(source.left, forSide('JOIN_LEFT', 'JOIN_RIGHT'));
    descend(source.right, forSide('JOIN_RIGHT', 'JOIN_LEFT'));
  };
  for (const source of query.from) descend(source, conjuncts(query.where));
  return found;
}

/** The columns that a condition uses, if it uses nothing else and gives the same answer on any shard. */
export function plainColumnsOf(bound: Bound, condition: Node): Term[] | undefined {
  const { home, volatileCalls, queries, outerReferences } = survey(bound, condition);
  const terms: Term[] = [];
  visit(condition, (node) => {
    const term = termOf(bound, node);
    if (term) terms.push(term);
  });
  const plain = !home && volatileCalls.length === 0 && queries.size === 0 && terms.length === outerReferences.length;
  return plain && terms.length > 0 ? terms : undefined;
}

/** What an OR over several tables says about those that `onShards` knows, if each of its branches says something. */
export function impliedByOr(conditions: readonly Node[], onShards: (part: Node) => Node | undefined): Node[] {
  return conditions.flatMap((condition) => {
    const { boolop, args = [] } = unwrap(condition, 'BoolExpr') ?? {};
    if (boolop !== 'OR_EXPR' || onShards(condition)) return [];
    // The parts that are left out may be what keeps another from failing.
    const ownParts = (branch: Node): Node[] =>
      conjuncts(branch).flatMap((part) => (!mayFail(part) && onShards(part)) || []);
    const branches = args.flatMap((branch) => combine('AND_EXPR', ownParts(branch)) ?? []);
    return branches.length === args.length ? (combine('OR_EXPR', branches) ?? []) : [];
  });
}

/** What `=` means for citext depends on the other operand and on search_path, so ours might keep fewer rows. */
export function filterTypeOf({ keyType }: Term): FilterType | undefined {
  return keyType === 'citext' ? undefined : keyType;
}

export function keyTypeName(type: FilterType, array: boolean): TypeName {
  return {
    ...builtInType(type === 'integer' ? 'int8' : type),
    arrayBounds: array ? [{ Integer: { ival: -1 } }] : undefined,
  };
}

/** A condition that keeps at least the rows whose `value` is among the keys. */
export function conditionFor(keys: KeySet, value: Node, type: FilterType): Node {
  // The literal may have been written for a wider column than this one.
  const typed = (node: Node, array = false): Node =>
    'A_Const' in node && node.A_Const.sval ? cast(node, keyTypeName(type, array)) : node;
  switch (keys.kind) {
    case 'value':
      return operate(value, '=', typed(keys.node));
    case 'null':
      return { NullTest: { arg: value, nulltesttype: 'IS_NULL' } };
    case 'bound':
      return operate(value, keys.operator, typed(keys.node));
    case 'array': {
      const items = 'A_ArrayExpr' in keys.node ? keys.node.A_ArrayExpr.elements?.map((node) => typed(node)) : undefined;
      const rexpr = items ? { List: { items } } : typed(keys.node, true);
      return { A_Expr: { kind: items ? 'AEXPR_IN' : 'AEXPR_OP_ANY', name: nameList('='), lexpr: value, rexpr } };
    }
    default: {
      const parts = keys.parts.map((part) => conditionFor(part, value, type));
      return combine(keys.kind === 'union' ? 'OR_EXPR' : 'AND_EXPR', parts) as Node;
    }
  }
}
