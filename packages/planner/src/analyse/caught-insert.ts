import type { Node } from 'libpg-query';
import { parsePlPgSql, treesOf, type Expression } from '../schema/plpgsql';
import { deparse } from '../sql/deparse';
import { dottedName, relationName, strings, type QualifiedName } from '../sql/names';
import * as sql from '../sql/tree';

/**
 * A script that makes a temporary function, calls it and drops it, only to catch a unique violation of one INSERT.
 * Sequelize's findOrCreate sends it. Such a function could run on the home shard only, and see its duplicates only.
 */
export interface CaughtInsert {
  readonly table: QualifiedName;
  /** The INSERT, which returns what the call would. */
  readonly insertSql: string;
  /** What the call returns after a violation, whose detail is $1. */
  readonly caughtSql: string;
}

const ANY = Symbol('any');
const RETURN = { PLpgSQL_stmt_return: ANY };
// The first two variables are the output parameters, and the parser leaves out a number that is 0.
const BLOCK = {
  body: [{ PLpgSQL_stmt_execsql: { sqlstmt: ANY, into: true, target: { PLpgSQL_rec: ANY } } }],
  exceptions: {
    PLpgSQL_exception_block: {
      exc_list: [
        {
          PLpgSQL_exception: {
            conditions: [{ PLpgSQL_condition: { condname: 'unique_violation' } }],
            action: [
              {
                PLpgSQL_stmt_getdiag: {
                  is_stacked: true,
                  diag_items: [{ PLpgSQL_diag_item: { kind: 'PG_EXCEPTION_DETAIL', target: 1 } }],
                },
              },
            ],
          },
        },
      ],
    },
  },
};
const ACTION = { PLpgSQL_stmt_block: { body: [{ PLpgSQL_stmt_block: BLOCK }, RETURN] } };

export function caughtInsertOf(parts: readonly { tree: Node; text: string }[]): CaughtInsert | undefined {
  const [first, second, third] = parts;
  const create = sql.unwrap(first?.tree, 'CreateFunctionStmt');
  const call = sql.unwrap(second?.tree, 'SelectStmt');
  const drop = sql.unwrap(third?.tree, 'DropStmt');
  if (!first || !create || !call || drop?.removeType !== 'OBJECT_FUNCTION' || parts.length > 3) return undefined;
  const name = dottedName(create.funcname);
  const [row, detail, ...more] = sql.unwrapAll(create.parameters, 'FunctionParameter');
  const callsOnlyIt = {
    RangeFunction: { functions: [{ List: { items: [{ FuncCall: { funcname: create.funcname } }, {}] } }] },
  };
  const isAround =
    name.schema === 'pg_temp' &&
    create.options?.length === 2 &&
    more.length === 0 &&
    [row, detail].every((one) => one?.mode === 'FUNC_PARAM_OUT') &&
    sql.isSameTree(call, sql.select({ targetList: call.targetList, fromClause: [callsOnlyIt as Node] })) &&
    sql.isSameTree(drop.objects, [{ ObjectWithArgs: { objname: create.funcname } }]);
  const insert = isAround ? sql.unwrap(insertIn(first.text, row?.name), 'InsertStmt') : undefined;
  const table = insert?.relation && relationName(insert.relation);
  if (!table || !row?.argType || !sql.isSameTree(table, dottedName(row.argType.names))) return undefined;

  const outputs = sql.resTargets(call.targetList);
  const fields = outputs.slice(0, -1).map(({ val }) => sql.unwrap(val, 'A_Indirection'));
  const isOutput = (node: Node | undefined, output = ''): boolean =>
    sql.isSameTree(node, sql.column(name.name, output));
  const isPlain =
    sql.isSameTree(insert.returningClause, { exprs: [sql.target({ ColumnRef: { fields: [{ A_Star: {} }] } })] }) &&
    outputs.every((output) => output.name === undefined) &&
    fields.every((field) => isOutput(field?.arg, row.name) && field?.indirection?.length === 1) &&
    isOutput(outputs.at(-1)?.val, detail?.name);
  if (!isPlain) return undefined;
  const steps = fields.map((field) => field?.indirection ?? []);
  const detailOf = (value: Node): Node => sql.target(sql.cast(value, sql.builtInType('text')), detail?.name);
  const exprs = [...steps.map((step) => sql.target({ ColumnRef: { fields: step } })), detailOf(sql.NULL)];
  const arg = sql.cast(sql.NULL, row.argType);
  const nulls = steps.map((indirection) =>
    sql.target({ A_Indirection: { arg, indirection } }, strings(indirection)[0]),
  );
  const insertSql = deparse({ InsertStmt: { ...insert, returningClause: { exprs } } });
  const caughtSql = deparse({ SelectStmt: sql.select({ targetList: [...nulls, detailOf(sql.parameter(1))] }) });
  return insertSql && caughtSql ? { table, insertSql, caughtSql } : undefined;
}

/** The one statement of a function that does nothing else but catch its violation. */
function insertIn(definition: string, into: string | undefined): Node | undefined {
  const found: { action?: unknown; sqlstmt?: Expression; target?: { PLpgSQL_rec?: { refname?: string } } } = {};
  sql.visit(parsePlPgSql(definition), (node) => {
    if ('PLpgSQL_function' in node) Object.assign(found, node.PLpgSQL_function);
    if ('PLpgSQL_stmt_execsql' in node) Object.assign(found, node.PLpgSQL_stmt_execsql);
  });
  const isIt = fits(found.action, ACTION) && found.target?.PLpgSQL_rec?.refname === into;
  return isIt && found.sqlstmt ? treesOf(found.sqlstmt)?.[0] : undefined;
}

function fits(value: unknown, pattern: unknown): boolean {
  if (pattern === ANY) return true;
  if (typeof pattern !== 'object' || typeof value !== 'object' || !pattern || !value) return value === pattern;
  const [ours, theirs] = [value, pattern] as Record<string, unknown>[];
  return Object.keys({ ...ours, ...theirs }).every((key) => key === 'lineno' || fits(ours?.[key], theirs?.[key]));
}
