import type * as ast from 'libpg-query';
import type { Node } from 'libpg-query';
import { CarefulDeparser, quote, words, type Context } from './careful-deparser';
import { resTargets } from './tree';

const WRAPPERS: Readonly<Record<ast.JsonWrapper, string>> = {
  JSW_UNSPEC: '',
  JSW_NONE: 'WITHOUT WRAPPER',
  JSW_CONDITIONAL: 'WITH CONDITIONAL WRAPPER',
  JSW_UNCONDITIONAL: 'WITH WRAPPER',
};

const QUOTES: Readonly<Record<ast.JsonQuotes, string>> = {
  JS_QUOTES_UNSPEC: '',
  JS_QUOTES_KEEP: 'KEEP QUOTES',
  JS_QUOTES_OMIT: 'OMIT QUOTES',
};

type JsonOptions = Pick<ast.JsonFuncExpr, 'wrapper' | 'quotes' | 'on_empty' | 'on_error'>;

/** Adds the SQL/JSON query functions, JSON_TABLE and XMLTABLE, which the library cannot write. */
export class DocumentDeparser extends CarefulDeparser {
  JsonFuncExpr(node: ast.JsonFuncExpr, context: Context): string {
    const { typeName, returning } = node.output ?? {};
    return `${node.op?.replace(/_OP$/, '')}(${words(
      `${this.jsonValue(node.context_item, context)},`,
      node.pathspec && this.visit(node.pathspec, context),
      node.passing && `PASSING ${this.list(node.passing, context)}`,
      typeName && words('RETURNING', this.TypeName(typeName, context), formatSql(returning?.format)),
      this.jsonOptions(node, context),
    )})`;
  }

  JsonTable(node: ast.JsonTable, context: Context): string {
    const call = words(
      `${this.jsonValue(node.context_item, context)},`,
      this.jsonPath(node.pathspec, context),
      node.passing && `PASSING ${this.list(node.passing, context)}`,
      `COLUMNS (${this.list(node.columns, context)})`,
      this.jsonOptions(node, context),
    );
    return words(node.lateral && 'LATERAL', `JSON_TABLE(${call})`, node.alias && this.Alias(node.alias));
  }

  JsonTableColumn(node: ast.JsonTableColumn, context: Context): string {
    const path = node.pathspec && `PATH ${this.jsonPath(node.pathspec, context)}`;
    if (node.coltype === 'JTC_NESTED') return `NESTED ${path} COLUMNS (${this.list(node.columns, context)})`;
    return words(
      quote(node.name ?? ''),
      node.typeName ? this.TypeName(node.typeName, context) : 'FOR ORDINALITY',
      node.coltype === 'JTC_EXISTS' && 'EXISTS',
      formatSql(node.format),
      path,
      node.coltype !== 'JTC_FOR_ORDINALITY' &&
        this.jsonOptions(node.coltype === 'JTC_EXISTS' ? { on_error: node.on_error } : node, context),
    );
  }

  JsonArgument({ val, name = '' }: ast.JsonArgument, context: Context): string {
    return `${this.jsonValue(val, context)} AS ${quote(name)}`;
  }

  override RangeTableFunc(node: ast.RangeTableFunc, context: Context): string {
    const namespaces = resTargets(node.namespaces).map(({ name, val }) =>
      name === undefined
        ? `DEFAULT ${this.enclosed(val, context)}`
        : `${this.enclosed(val, context)} AS ${quote(name)}`,
    );
    const call = words(
      namespaces.length > 0 && `XMLNAMESPACES(${namespaces.join(', ')}),`,
      `${this.enclosed(node.rowexpr, context)} PASSING ${this.enclosed(node.docexpr, context)}`,
      `COLUMNS ${this.list(node.columns, context)}`,
    );
    return words(node.lateral && 'LATERAL', `XMLTABLE(${call})`, node.alias && this.Alias(node.alias));
  }

  override RangeTableFuncCol(node: ast.RangeTableFuncCol, context: Context): string {
    return words(
      quote(node.colname ?? ''),
      node.typeName ? this.TypeName(node.typeName, context) : 'FOR ORDINALITY',
      node.colexpr && `PATH ${this.enclosed(node.colexpr, context)}`,
      node.coldefexpr && `DEFAULT ${this.enclosed(node.coldefexpr, context)}`,
      node.is_not_null && 'NOT NULL',
    );
  }

  private jsonValue(value: ast.JsonValueExpr | undefined, context: Context): string {
    return words(this.enclosed(value?.raw_expr, context), formatSql(value?.format));
  }

  private jsonPath(path: ast.JsonTablePathSpec | undefined, context: Context): string {
    return words(path?.string && this.visit(path.string, context), path?.name && `AS ${quote(path.name)}`);
  }

  private jsonOptions({ wrapper, quotes, on_empty, on_error }: JsonOptions, context: Context): string {
    const behaviour = ({ btype = 'JSON_BEHAVIOR_NULL', expr }: ast.JsonBehavior): string =>
      words(btype.slice('JSON_BEHAVIOR_'.length).replace('_', ' '), expr && this.enclosed(expr, context));
    return words(
      wrapper && WRAPPERS[wrapper],
      quotes && QUOTES[quotes],
      on_empty && `${behaviour(on_empty)} ON EMPTY`,
      on_error && `${behaviour(on_error)} ON ERROR`,
    );
  }

  private enclosed(node: Node | undefined, context: Context): string {
    return `(${this.list(node && [node], context)})`;
  }
}

function formatSql(format: ast.JsonFormat | undefined): string | undefined {
  if (format?.format_type !== 'JS_FORMAT_JSON') return undefined;
  const encoding = format.encoding?.slice('JS_ENC_'.length);
  return words('FORMAT JSON', encoding !== 'DEFAULT' && `ENCODING ${encoding}`);
}
