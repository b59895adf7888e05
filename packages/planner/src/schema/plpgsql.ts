import { parsePlPgSQLSync, scanSync, type Node, type ScanToken } from 'libpg-query';
import { parse } from '../sql/parse';

/** A piece of SQL, as PostgreSQL's PL/pgSQL parser hands it on. */
export interface Expression {
  readonly PLpgSQL_expr?: { readonly query: string; readonly parseMode?: number };
}

const WHOLE_STATEMENT = 0;
const EXPRESSION = 2;

/** The tree of a CREATE FUNCTION or DO. Undefined if the parser, which has no catalog to ask, rejects it. */
export function parsePlPgSql(sql: string): unknown {
  try {
    return parsePlPgSQLSync(sql);
  } catch {
    return undefined;
  }
}

/** An expression comes as a SELECT. An assignment does too, with its target first and its value second. */
export function treesOf({ PLpgSQL_expr: expression }: Expression): Node[] | undefined {
  const { query = '', parseMode = WHOLE_STATEMENT } = expression ?? {};
  if (parseMode === WHOLE_STATEMENT) return statementsOf(query);
  const sign = parseMode === EXPRESSION ? undefined : assignmentSign(query);
  if (!sign) return statementsOf(`select ${query}`);
  const bytes = Buffer.from(query);
  return statementsOf(`select (${bytes.toString('utf8', 0, sign.start)}), ${bytes.toString('utf8', sign.end)}`);
}

export function statementsOf(sql: string): Node[] | undefined {
  const result = parse(sql);
  return result.kind === 'parsed' ? result.statements.map(({ tree }) => tree) : undefined;
}

function assignmentSign(query: string): ScanToken | undefined {
  return scanSync(query).tokens.find(({ text }) => text === ':=' || text === '=');
}
