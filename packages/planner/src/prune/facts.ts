import type { KeyType } from '@pgyard/shard-map';
import { isTextual, isTimeKeyType } from '@pgyard/shard-map/internal';
import type { A_Expr, Node, NullTest } from 'libpg-query';
import { termOf, type Bound, type Term } from '../bind/bound';
import { castKeyType, isCastToCitext, keyListReader, keyReader } from '../bind/constant';
import { dottedName } from '../sql/names';
import { contains, isStar, listItems } from '../sql/tree';

/**
 * Something that is true of every row that passes a condition. No fact is true of a NULL, which is what lets facts
 * reach the nullable side of an outer join. The one exception is for a shard key that no outer join makes NULL.
 */
export type Fact =
  | { readonly kind: 'equal'; readonly left: Term; readonly right: Term }
  | { readonly kind: 'within'; readonly term: Term; readonly keys: KeySet }
  | { readonly kind: 'either'; readonly branches: readonly (readonly Fact[])[] };

/** A set of keys, in terms of literals and parameters. */
export type KeySet =
  | { readonly kind: 'value' | 'array'; readonly node: Node }
  | { readonly kind: 'bound'; readonly operator: '<' | '<=' | '>' | '>='; readonly node: Node }
  | { readonly kind: 'null' }
  | { readonly kind: 'union' | 'intersection'; readonly parts: readonly KeySet[] };

const MIRRORED = { '<': '>', '<=': '>=', '>': '<', '>=': '<=' } as const;

/** What follows from a condition. Whatever is not understood yields no fact, and so prunes nothing. */
export function factsOf(bound: Bound, condition: Node | undefined): Fact[] {
  if (condition && 'A_Expr' in condition) return comparisonFacts(bound, condition.A_Expr);
  if (condition && 'NullTest' in condition) return nullFacts(bound, condition.NullTest);
  if (!condition || !('BoolExpr' in condition)) return [];
  const { boolop, args = [] } = condition.BoolExpr;
  if (boolop === 'NOT_EXPR') return [];
  const branches = args.map((arg) => factsOf(bound, arg));
  return boolop === 'AND_EXPR' ? branches.flat() : either(branches);
}

export function equal(left: Term | undefined, right: Term | undefined): Fact[] {
  if (!left?.keyType || left.keyType !== right?.keyType) return [];
  return [{ kind: 'equal', left: underlying(left), right: underlying(right) }];
}

export function within(bound: Bound, term: Term | undefined, keys: KeySet & { node: Node }): Fact[] {
  return term?.keyType && isReadable(bound, keys, term.keyType)
    ? [{ kind: 'within', term: underlying(term), keys }]
    : [];
}

/** The column that an operand is, under casts that change no value. */
export function operandTerm(bound: Bound, node: Node | undefined): Term | undefined {
  if (!node || !('TypeCast' in node)) return termOf(bound, node);
  const term = operandTerm(bound, node.TypeCast.arg);
  const { typeName } = node.TypeCast;
  return term?.keyType === (isCastToCitext(typeName) ? 'citext' : castKeyType(typeName)) ? term : undefined;
}

/** The fields of a row constructor, or else the one operand. Empty if a `*` makes their positions unknown. */
export function operands(node: Node | undefined): Node[] {
  if (!node || !('RowExpr' in node)) return node ? [node] : [];
  const args = node.RowExpr.args ?? [];
  return args.some(isStar) ? [] : args;
}

/** The operator's name, unless an operator of the user's own could be meant where its operands are keys. */
export function builtInOperator(bound: Bound, name: readonly Node[] | undefined): string | undefined {
  const operator = dottedName(name);
  if (operator.schema !== undefined) return operator.schema === 'pg_catalog' ? operator.name : undefined;
  return bound.context.schema.operators(operator).some((routine) => routine.takesKeys) ? undefined : operator.name;
}

/** The terms that the facts make equal to these, themselves included. */
export function equalTerms(terms: Iterable<Term>, facts: readonly Fact[]): Set<Term> {
  const found = new Set([...terms].map(underlying));
  for (let size = 0; size < found.size;) {
    size = found.size;
    for (const fact of facts) {
      if (fact.kind === 'equal' && (found.has(fact.left) || found.has(fact.right))) {
        found.add(fact.left).add(fact.right);
      }
    }
  }
  return found;
}

/** The keys that the facts leave possible for a term, or undefined for any. */
export function keysOf(term: Term, facts: readonly Fact[]): KeySet | undefined {
  return narrow(new Set([term]), facts, []);
}

/** `outer` are facts from around an OR, already applied to the terms that are `known` to be equal. */
function narrow(known: ReadonlySet<Term>, facts: readonly Fact[], outer: readonly Fact[]): KeySet | undefined {
  const plain = [...outer, ...facts.filter(({ kind }) => kind !== 'either')];
  const terms = equalTerms(known, plain);
  const parts: KeySet[] = [];
  for (const fact of [...outer.filter((fact) => fact.kind === 'within' && !known.has(fact.term)), ...facts]) {
    if (fact.kind === 'within' && terms.has(fact.term)) parts.push(fact.keys);
    if (fact.kind !== 'either') continue;
    const branches = fact.branches.flatMap((branch) => narrow(terms, branch, plain) ?? []);
    if (branches.length === fact.branches.length) parts.push({ kind: 'union', parts: branches });
  }
  return parts.length > 1 ? { kind: 'intersection', parts } : parts[0];
}

function underlying(term: Term): Term {
  const [only, other] = term.parts ?? [];
  return only && !other && term.keyType ? underlying(only) : term;
}

function either(branches: readonly Fact[][]): Fact[] {
  if (branches.some((branch) => branch.length === 0)) return [];
  const isInEach = (fact: Fact): boolean =>
    fact.kind === 'equal' && branches.every((branch) => equalTerms([fact.left], branch).has(fact.right));
  return [...(branches[0]?.filter(isInEach) ?? []), { kind: 'either', branches }];
}

function isReadable({ retyped }: Bound, { kind, node }: KeySet & { node: Node }, type: KeyType): boolean {
  if (!(kind === 'array' ? keyListReader : keyReader)(node, type)) return false;
  const doubtful = isTimeKeyType(type) ? retyped.asTime : retyped.asAnyKey;
  return doubtful.size === 0 || !contains(node, (part) => doubtful.has(part));
}

function nullFacts(bound: Bound, { arg, nulltesttype }: NullTest): Fact[] {
  const term = termOf(bound, arg);
  const scan = term?.origins.find(({ key }) => key === term);
  const isKnown = term && nulltesttype === 'IS_NULL' && scan?.placement.nulls && !scan.isPadded;
  return isKnown ? [{ kind: 'within', term, keys: { kind: 'null' } }] : [];
}

function comparisonFacts(bound: Bound, { kind, name, lexpr, rexpr }: A_Expr): Fact[] {
  const term = operandTerm(bound, lexpr);
  const operator = term?.keyType === 'citext' && isCitextEquals(bound, name) ? '=' : builtInOperator(bound, name);
  if (!lexpr || !rexpr) return [];
  if (kind === 'AEXPR_BETWEEN') {
    const [low, high] = listItems(rexpr);
    return [...boundFacts(bound, term, '>=', low), ...boundFacts(bound, term, '<=', high)];
  }
  if (kind === 'AEXPR_OP' && (operator === '<' || operator === '<=' || operator === '>' || operator === '>=')) {
    return [
      ...boundFacts(bound, term, operator, rexpr),
      ...boundFacts(bound, operandTerm(bound, rexpr), MIRRORED[operator], lexpr),
    ];
  }
  if (operator !== '=') return [];
  if (kind === 'AEXPR_OP') return equalityFacts(bound, lexpr, rexpr);
  if (kind === 'AEXPR_OP_ANY') return within(bound, term, { kind: 'array', node: rexpr });
  if (kind !== 'AEXPR_IN') return [];
  const items = listItems(rexpr);
  const listed = within(bound, term, { kind: 'array', node: { A_ArrayExpr: { elements: items } } });
  return listed.length > 0 ? listed : either(items.map((item) => equalityFacts(bound, lexpr, item)));
}

/** The definition of a view or policy names it with the extension's schema. */
function isCitextEquals({ context }: Bound, name: readonly Node[] | undefined): boolean {
  const operator = dottedName(name);
  const routines = context.schema.operators(operator);
  const isOwn = routines.some((routine) => routine.name === 'citext_eq' && routine.schema === operator.schema);
  return isOwn && !routines.some(({ takesKeys }) => takesKeys);
}

function boundFacts(bound: Bound, term: Term | undefined, operator: keyof typeof MIRRORED, node?: Node): Fact[] {
  // Text is ordered by a collation, which the equal column of another table need not share.
  if (!node || isTextual(term?.keyType) || !builtInOperator(bound, [{ String: { sval: operator } }])) return [];
  return within(bound, term, { kind: 'bound', operator, node });
}

function equalityFacts(bound: Bound, left: Node, right: Node): Fact[] {
  if ('RowExpr' in left || 'RowExpr' in right) {
    if (!('RowExpr' in left && 'RowExpr' in right)) return [];
    const others = operands(right);
    return operands(left).flatMap((field, index) => {
      const other = others[index];
      // Rows within rows are compared as records, in which NULLs are equal.
      return other && !('RowExpr' in field) ? equalityFacts(bound, field, other) : [];
    });
  }
  const [leftTerm, rightTerm] = [operandTerm(bound, left), operandTerm(bound, right)];
  return [
    ...equal(leftTerm, rightTerm),
    ...within(bound, leftTerm, { kind: 'value', node: right }),
    ...within(bound, rightTerm, { kind: 'value', node: left }),
  ];
}
