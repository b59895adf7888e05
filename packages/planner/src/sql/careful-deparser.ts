import type * as ast from 'libpg-query';
import type { Node } from 'libpg-query';
import { Deparser, QuoteUtils } from 'pgsql-deparser';
import { dottedName, strings } from './names';

export type Context = Parameters<Deparser['SelectStmt']>[1];

const OPERATIONS = ['A_Expr', 'BoolExpr', 'NullTest', 'BooleanTest', 'CollateClause', 'JsonIsPredicate'];
const PATTERN_OPERATORS: Readonly<Record<string, string>> = {
  '~~': 'LIKE',
  '!~~': 'NOT LIKE',
  '~~*': 'ILIKE',
  '!~~*': 'NOT ILIKE',
};

// The bits of WindowDef.frameOptions, from PostgreSQL's parsenodes.h.
const FRAME_MODES = { 0x2: 'RANGE', 0x4: 'ROWS', 0x8: 'GROUPS' };
const FRAME_STARTS = { 0x20: 'UNBOUNDED PRECEDING', 0x200: 'CURRENT ROW', 0x800: 'PRECEDING', 0x2000: 'FOLLOWING' };
const FRAME_ENDS = { 0x100: 'UNBOUNDED FOLLOWING', 0x400: 'CURRENT ROW', 0x1000: 'PRECEDING', 0x4000: 'FOLLOWING' };
const FRAME_EXCLUSIONS = { 0x8000: 'EXCLUDE CURRENT ROW', 0x10000: 'EXCLUDE GROUP', 0x20000: 'EXCLUDE TIES' };
const FRAME_WRITTEN = 0x1;
const FRAME_BETWEEN = 0x10;

/** The library drops parentheses and clauses in places. These nodes are written in one plain form instead. */
export class CarefulDeparser extends Deparser {
  override SelectStmt(node: ast.SelectStmt, context: Context): string {
    const clause = (keyword: string, part: Node | Node[] | undefined): string | undefined =>
      part && `${keyword} ${this.list([part].flat(), context)}`;
    const on = node.distinctClause?.filter((item) => Object.keys(item).length > 0);
    const side = (branch: ast.SelectStmt = {}): string => `(${this.SelectStmt(branch, context)})`;
    const ties = node.limitOption === 'LIMIT_OPTION_WITH_TIES';
    return words(
      node.withClause && this.WithClause(node.withClause, context),
      node.larg && words(side(node.larg), node.op?.slice('SETOP_'.length), node.all && 'ALL', side(node.rarg)),
      node.valuesLists && `VALUES ${node.valuesLists.map((row) => `(${this.visit(row, context)})`).join(', ')}`,
      !node.larg && !node.valuesLists && 'SELECT',
      on && (on.length > 0 ? `DISTINCT ON (${this.list(on, context)})` : 'DISTINCT'),
      this.list(node.targetList, context),
      clause('FROM', node.fromClause),
      clause('WHERE', node.whereClause),
      clause(node.groupDistinct ? 'GROUP BY DISTINCT' : 'GROUP BY', node.groupClause),
      clause('HAVING', node.havingClause),
      clause('WINDOW', node.windowClause),
      clause('ORDER BY', node.sortClause),
      !ties && clause('LIMIT', node.limitCount),
      clause('OFFSET', node.limitOffset),
      ties && `FETCH FIRST (${this.list([node.limitCount ?? []].flat(), context)}) ROWS WITH TIES`,
      ...(node.lockingClause ?? []).map((lock) => this.visit(lock, context)),
    );
  }

  override VacuumStmt({ is_vacuumcmd: isVacuum, options = [], rels }: ast.VacuumStmt, context: Context): string {
    const written = options.map((option) => {
      const { defname, arg } = 'DefElem' in option ? option.DefElem : {};
      return words(
        defname,
        arg && ('String' in arg ? QuoteUtils.escape(arg.String.sval ?? '') : this.visit(arg, context)),
      );
    });
    return words(
      isVacuum ? 'VACUUM' : 'ANALYZE',
      written.length > 0 && `(${written.join(', ')})`,
      this.list(rels, context),
    );
  }

  override A_Expr(node: ast.A_Expr, context: Context): string {
    const { kind = 'AEXPR_OP', lexpr, rexpr } = node;
    const left = lexpr && this.operand(lexpr, context);
    const operator = operatorSql(node.name);
    const items = rexpr && 'List' in rexpr ? (rexpr.List.items ?? []) : [rexpr ?? []].flat();
    const right = items.map((item) => this.operand(item, context));
    switch (kind) {
      case 'AEXPR_OP':
        return words(left, operator, right[0]);
      case 'AEXPR_OP_ANY':
      case 'AEXPR_OP_ALL':
        return `${left} ${operator} ${kind.slice(-3)} (${right[0]})`;
      case 'AEXPR_DISTINCT':
      case 'AEXPR_NOT_DISTINCT':
        return words(left, 'IS', kind === 'AEXPR_NOT_DISTINCT' && 'NOT', 'DISTINCT FROM', right[0]);
      case 'AEXPR_NULLIF':
        return `NULLIF(${left}, ${right[0]})`;
      case 'AEXPR_IN':
        return words(left, operator === '<>' && 'NOT', `IN (${right.join(', ')})`);
      case 'AEXPR_LIKE':
      case 'AEXPR_ILIKE':
        return words(left, PATTERN_OPERATORS[operator], right[0]);
      case 'AEXPR_SIMILAR': {
        const args = rexpr && 'FuncCall' in rexpr ? (rexpr.FuncCall.args ?? []) : [];
        const pattern = args.map((arg) => this.operand(arg, context)).join(' ESCAPE ');
        return words(left, operator === '!~' && 'NOT', 'SIMILAR TO', pattern);
      }
      default:
        return words(left, operator, right.join(' AND '));
    }
  }

  override BoolExpr({ boolop, args = [] }: ast.BoolExpr, context: Context): string {
    const parts = args.map((arg) => ('BoolExpr' in arg ? this.operand(arg, context) : this.visit(arg, context)));
    return boolop === 'NOT_EXPR' ? `NOT ${parts[0]}` : parts.join(boolop === 'OR_EXPR' ? ' OR ' : ' AND ');
  }

  override NullTest({ arg, nulltesttype }: ast.NullTest, context: Context): string {
    return words(arg && this.operand(arg, context), nulltesttype?.replaceAll('_', ' '));
  }

  override BooleanTest({ arg, booltesttype }: ast.BooleanTest, context: Context): string {
    return words(arg && this.operand(arg, context), booltesttype?.replaceAll('_', ' '));
  }

  override CollateClause({ arg, collname }: ast.CollateClause, context: Context): string {
    return words(arg && this.operand(arg, context), 'COLLATE', dotted(collname));
  }

  override SubLink({ subLinkType, testexpr, operName, subselect }: ast.SubLink, context: Context): string {
    const query = `(${this.list([subselect ?? []].flat(), context)})`;
    const kind = subLinkType?.replace('_SUBLINK', '');
    if (!testexpr) return kind === 'EXPR' ? query : `${kind} ${query}`;
    const test = operName ? `${operatorSql(operName)} ${kind}` : 'IN';
    return `${this.operand(testexpr, context)} ${test} ${query}`;
  }

  override TypeCast({ arg, typeName = {} }: ast.TypeCast, context: Context): string {
    return `CAST(${this.list([arg ?? []].flat(), context)} AS ${this.TypeName(typeName, context)})`;
  }

  override TypeName({ names, typmods, arrayBounds = [] }: ast.TypeName, context: Context): string {
    const bounds = arrayBounds.map((bound) => ('Integer' in bound ? (bound.Integer.ival ?? 0) : -1));
    const modifiers = typmods ? `(${this.list(typmods, context)})` : '';
    return dotted(names) + modifiers + bounds.map((bound) => (bound < 0 ? '[]' : `[${bound}]`)).join('');
  }

  override A_Const(node: ast.A_Const, context: Context): string {
    if (node.bsval) return `${node.bsval.bsval?.charAt(0)}'${node.bsval.bsval?.slice(1)}'`;
    if (!node.sval) return super.A_Const(node, context);
    const quoted = (node.sval.sval ?? '').replaceAll("'", "''");
    // The E form reads the same whatever standard_conforming_strings is.
    return quoted.includes('\\') ? `E'${quoted.replaceAll('\\', '\\\\')}'` : `'${quoted}'`;
  }

  override A_Indirection({ arg, indirection = [] }: ast.A_Indirection, context: Context): string {
    const steps = indirection.map((step) =>
      'A_Indices' in step ? this.visit(step, context) : 'A_Star' in step ? '.*' : `.${dotted([step])}`,
    );
    return `(${this.list([arg ?? []].flat(), context)})${steps.join('')}`;
  }

  override FuncCall(node: ast.FuncCall, context: Context): string {
    const args = (node.args ?? []).map((arg) => this.visit(arg, context));
    if (node.func_variadic) args.push(`VARIADIC ${args.pop()}`);
    const order = node.agg_order && `ORDER BY ${this.list(node.agg_order, context)}`;
    const inside = words(node.agg_distinct && 'DISTINCT', node.agg_star && '*', args.join(', '));
    return words(
      `${dotted(node.funcname)}(${words(inside, !node.agg_within_group && order)})`,
      node.agg_within_group && `WITHIN GROUP (${order})`,
      node.agg_filter && `FILTER (WHERE ${this.visit(node.agg_filter, context)})`,
      node.over && this.formatOverClause(node.over, context),
    );
  }

  override formatOverClause(over: ast.WindowDef, context: Context): string {
    return `OVER ${over.name === undefined ? this.window(over, context) : quote(over.name)}`;
  }

  override WindowDef(node: ast.WindowDef, context: Context): string {
    return `${quote(node.name ?? '')} AS ${this.window(node, context)}`;
  }

  override JoinExpr(node: ast.JoinExpr, context: Context): string {
    const side = (item: Node | undefined, enclose: boolean): string => {
      const sql = this.list([item ?? []].flat(), context);
      return enclose && item && 'JoinExpr' in item && !item.JoinExpr.alias ? `(${sql})` : sql;
    };
    const conditioned = node.quals ?? node.usingClause ?? node.isNatural;
    const sql = words(
      side(node.larg, false),
      node.isNatural && 'NATURAL',
      conditioned ? node.jointype !== 'JOIN_INNER' && node.jointype?.slice('JOIN_'.length) : 'CROSS',
      'JOIN',
      side(node.rarg, true),
      node.quals && `ON ${this.visit(node.quals, context)}`,
      node.usingClause && `USING (${strings(node.usingClause).map(quote).join(', ')})`,
      node.join_using_alias && this.Alias(node.join_using_alias),
    );
    return node.alias ? `(${sql}) ${this.Alias(node.alias)}` : sql;
  }

  override CommonTableExpr(node: ast.CommonTableExpr, context: Context): string {
    return super.CommonTableExpr({ ...node, ctename: quote(node.ctename ?? '') }, context);
  }

  override NamedArgExpr(node: ast.NamedArgExpr, context: Context): string {
    return super.NamedArgExpr({ ...node, name: quote(node.name ?? '') }, context);
  }

  override SortBy(node: ast.SortBy, context: Context): string {
    const direction = { SORTBY_DEFAULT: '', SORTBY_ASC: 'ASC', SORTBY_DESC: 'DESC', SORTBY_USING: 'USING' };
    return words(
      node.node && this.visit(node.node, context),
      direction[node.sortby_dir ?? 'SORTBY_DEFAULT'],
      node.useOp && operatorSql(node.useOp),
      node.sortby_nulls === 'SORTBY_NULLS_FIRST' && 'NULLS FIRST',
      node.sortby_nulls === 'SORTBY_NULLS_LAST' && 'NULLS LAST',
    );
  }

  override Alias({ aliasname = '', colnames }: ast.Alias): string {
    return `AS ${quote(aliasname)}${colnames ? `(${strings(colnames).map(quote).join(', ')})` : ''}`;
  }

  private window(node: ast.WindowDef, context: Context): string {
    const options = node.frameOptions ?? 0;
    const word = (choices: Record<number, string>, offset?: Node): string =>
      words(
        offset && this.operand(offset, context),
        Object.entries(choices).find(([bit]) => options & Number(bit))?.[1],
      );
    const start = word(FRAME_STARTS, node.startOffset);
    const extent = options & FRAME_BETWEEN ? `BETWEEN ${start} AND ${word(FRAME_ENDS, node.endOffset)}` : start;
    return `(${words(
      node.refname && quote(node.refname),
      node.partitionClause && `PARTITION BY ${this.list(node.partitionClause, context)}`,
      node.orderClause && `ORDER BY ${this.list(node.orderClause, context)}`,
      (options & FRAME_WRITTEN) !== 0 && words(word(FRAME_MODES), extent, word(FRAME_EXCLUSIONS)),
    )})`;
  }

  protected operand(node: Node, context: Context): string {
    const sql = this.visit(node, context);
    const loose =
      OPERATIONS.some((type) => type in node) ||
      ('SubLink' in node && node.SubLink.testexpr !== undefined) ||
      ('XmlExpr' in node && node.XmlExpr.op === 'IS_DOCUMENT') ||
      sql.startsWith('-');
    return loose ? `(${sql})` : sql;
  }

  protected list(nodes: readonly Node[] | undefined, context: Context): string {
    return (nodes ?? []).map((node) => this.visit(node, context)).join(', ');
  }
}

export function words(...parts: (string | false | undefined)[]): string {
  return parts.filter(Boolean).join(' ');
}

export function quote(name: string): string {
  return QuoteUtils.quoteIdentifier(name);
}

function dotted(parts: readonly Node[] | undefined): string {
  return strings(parts).map(quote).join('.');
}

function operatorSql(name: readonly Node[] | undefined): string {
  const { schema, name: symbol } = dottedName(name);
  return schema === undefined ? symbol : `OPERATOR(${quote(schema)}.${symbol})`;
}
