import type { Node } from 'libpg-query';
import { LRUCache } from 'lru-cache';
import { isSameTree, listItems, parameter, resTargets, rewrite, visit } from '../sql/tree';
import { analyse, sizeOfAnalysis, type Statement } from './analysis';
import { skeletonOf, valueOf, type Literal } from './literals';

/** A text that differs from an earlier one only in values, so that it need not be parsed to be routed. */
export interface Match {
  /** The earlier one. */
  readonly example: Statement;
  /** The same with a parameter for each value that may differ. */
  readonly general: Statement;
  /** The caller's own, and then those of this text. */
  readonly values: unknown[];
}

interface Pattern {
  readonly example: Statement;
  readonly general: Statement;
  readonly ownParameters: number;
  /** For each literal, the text that it must have, or undefined if it may differ. */
  readonly fixed: readonly (string | undefined)[];
}

const MAX_LENGTH = 8192;
const MAX_SKELETONS = 5000;
const CACHE_BYTES = 16 * 1024 * 1024;

/**
 * Spares the parser the statements of applications that write values into their SQL. Our scan for literals only
 * proposes: a pattern stands if PostgreSQL's parser gives the same tree with a parameter in the place of each.
 */
export class Patterns {
  /** A pattern costs two parses, so none is made for a skeleton that has come only once. */
  private readonly known = new LRUCache<string, Pattern | 'seen once' | 'unfit'>({
    max: MAX_SKELETONS,
    maxSize: CACHE_BYTES,
    sizeCalculation: (entry, key) =>
      typeof entry === 'string' ? 100 + 2 * key.length : 2 * sizeOfAnalysis(entry.example.text),
  });

  match(text: string, values: readonly unknown[] = []): Match | undefined {
    const skeleton = text.length <= MAX_LENGTH ? skeletonOf(text) : undefined;
    if (!skeleton?.literals.length) return undefined;
    const { key, literals } = skeleton;
    let pattern = this.known.get(key);
    if (!pattern || pattern === 'seen once') {
      pattern = pattern ? (patternOf(text, literals) ?? 'unfit') : 'seen once';
      this.known.set(key, pattern);
    }
    if (typeof pattern === 'string' || values.length !== pattern.ownParameters) return undefined;
    const all = [...values];
    for (const [index, literal] of literals.entries()) {
      const fixed = pattern.fixed[index];
      if (fixed === undefined) all.push(valueOf(text, literal));
      else if (fixed !== text.slice(literal.start, literal.end)) return undefined;
    }
    return { example: pattern.example, general: pattern.general, values: all };
  }
}

function patternOf(text: string, literals: readonly Literal[]): Pattern | undefined {
  const example = analyse(text);
  const tree = example.parsed?.tree;
  if (!tree || example.action.kind !== 'query') return undefined;
  let ownParameters = 0;
  const values = new Map<number | undefined, Node>();
  visit(tree, (node) => {
    if ('ParamRef' in node) ownParameters = Math.max(ownParameters, node.ParamRef.number ?? 0);
    for (const constant of valuePlaces(node).flatMap(constantsIn)) values.set(constant.A_Const.location, constant);
  });

  const numbers = new Map<Node, number>();
  let [generalText, copied, offset] = ['', 0, 0];
  const fixed = literals.map(({ start, end }) => {
    const [before, own] = [text.slice(copied, start), text.slice(start, end)];
    // The parser counts bytes.
    const constant = values.get((offset += Buffer.byteLength(before)));
    offset += Buffer.byteLength(own);
    copied = end;
    if (constant) numbers.set(constant, ownParameters + numbers.size + 1);
    generalText += before + (constant ? ` $${numbers.get(constant)} ` : own);
    return constant ? undefined : own;
  });
  if (numbers.size === 0) return undefined;
  const general = analyse(generalText + text.slice(copied));
  const expected = rewrite(tree, (node) => (numbers.has(node) ? parameter(numbers.get(node) ?? 0) : undefined));
  return isSameTree(expected, general.parsed?.tree) ? { example, general, ownParameters, fixed } : undefined;
}

/** Where a constant is no more than a value. Elsewhere it may be a column's position, or the name of a setting. */
function valuePlaces(node: Node): (Node | undefined)[] {
  if ('A_Expr' in node) return [node.A_Expr.lexpr, node.A_Expr.rexpr];
  if ('SelectStmt' in node) return [node.SelectStmt.limitCount, node.SelectStmt.limitOffset];
  if ('UpdateStmt' in node) return resTargets(node.UpdateStmt.targetList).map(({ val }) => val);
  const rows = 'InsertStmt' in node ? node.InsertStmt.selectStmt : undefined;
  return rows && 'SelectStmt' in rows ? (rows.SelectStmt.valuesLists ?? []) : [];
}

function constantsIn(node: Node | undefined): Extract<Node, { A_Const: unknown }>[] {
  if (!node) return [];
  if ('A_Const' in node) return [node];
  if ('TypeCast' in node) return constantsIn(node.TypeCast.arg);
  return ('A_ArrayExpr' in node ? (node.A_ArrayExpr.elements ?? []) : listItems(node)).flatMap(constantsIn);
}
