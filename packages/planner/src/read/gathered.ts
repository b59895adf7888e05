import type { Node, SelectStmt } from 'libpg-query';
import type { Term } from '../bind/bound';
import { gatheredColumnName } from '../plan/read-plan';
import { strings } from '../sql/names';
import { builtInType, cast, column, nameList, rewrite, shapeOf, table, target } from '../sql/tree';

const INT8 = 20;

/** The columns of one gather, as they are chosen. */
export class Gathered {
  readonly targets: Node[] = [];
  readonly requiredTypes = new Map<number, readonly number[]>();
  /** By position, the columns that copy one of a FROM item, each with a reference to that if WHERE could use one. */
  readonly copies = new Map<number, { readonly term: Term; readonly value: Node | undefined }>();
  /** Set if a correlated subquery reads it: it then gets only the rows whose `column` is the text of `key`. */
  lookup: { readonly column: number; readonly key: Node } | undefined;
  private readonly indexes = new Map<string, number>();

  constructor(readonly name: string) {}

  /** The position of an expression among the columns. Expressions with the same `identity` share one. */
  add(expression: Node, identity: string = shapeOf(expression)): number {
    const index = this.indexes.get(identity) ?? this.targets.push(target(expression)) - 1;
    this.indexes.set(identity, index);
    return index;
  }

  /** The same for a reference to a column. */
  addCopy(value: Node, term: Term): number {
    const index = this.add(value, `#${term.id}`);
    this.copies.set(index, { term, value });
    return index;
  }

  columnAmong(terms: ReadonlySet<Term>): number | undefined {
    return [...this.copies].find(([, { term }]) => terms.has(term))?.[0];
  }

  /** How finishing SQL refers to a column. */
  column(index: number): Node {
    return column(this.name, gatheredColumnName(index));
  }

  /** A look-up is written as a call of the gather's name. The router puts the rows for that key in its place. */
  table(): Node {
    if (!this.lookup) return table(this.name);
    const call: Node = {
      FuncCall: { funcname: nameList(this.name), args: [this.lookup.key], funcformat: 'COERCE_EXPLICIT_CALL' },
    };
    return {
      RangeFunction: { functions: [{ List: { items: [call, {} as Node] } }], alias: { aliasname: this.name } },
    };
  }

  /** A cast to the type of a column, which only a server knows. `withColumnTypes` settles it. */
  castLike(arg: Node, index: number): Node {
    return { TypeCast: { arg, typeName: { names: nameList(this.name), typeOid: index + 1, pct_type: true } } };
  }
}

/** The sum of sums has the type of those sums, except that bigints add up to a numeric. */
export function withColumnTypes(
  select: SelectStmt,
  typeOf: (gather: string, index: number) => number | undefined,
): SelectStmt {
  const replace = (node: Node): Node | undefined => {
    if (!('TypeCast' in node) || !node.TypeCast.typeName?.pct_type) return undefined;
    const { arg, typeName } = node.TypeCast;
    const type = typeOf(strings(typeName.names).join(), (typeName.typeOid ?? 0) - 1);
    return type === INT8 ? cast(arg as Node, builtInType('int8')) : arg;
  };
  return rewrite(select, replace);
}
