import type { Node, SelectStmt } from 'libpg-query';
import { gatheredColumnName } from '../plan/read-plan';
import { strings } from '../sql/names';
import { builtInType, cast, column, nameList, rewrite, shapeOf, table, target } from '../sql/tree';

const INT8 = 20;

/** The columns of one gather, as they are chosen. */
export class Gathered {
  readonly targets: Node[] = [];
  readonly requiredTypes = new Map<number, readonly number[]>();
  private readonly indexes = new Map<string, number>();

  constructor(readonly name: string) {}

  /** The position of an expression among the columns. Expressions with the same `identity` share one. */
  add(expression: Node, identity: string = shapeOf(expression)): number {
    const index = this.indexes.get(identity) ?? this.targets.push(target(expression)) - 1;
    this.indexes.set(identity, index);
    return index;
  }

  /** How finishing SQL refers to a column. */
  column(index: number): Node {
    return column(this.name, gatheredColumnName(index));
  }

  table(): Node {
    return table(this.name);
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
