import { asError } from '@pgyard/errors';
import type { Node } from 'libpg-query';
import { parse, type ParsedStatement } from '../sql/parse';
import { bareNames, referencesOf, type References } from '../sql/references';
import { actionOf, type Action } from './action';
import { caughtInsertOf, type CaughtInsert } from './caught-insert';
import { NO_ROUTE, type Route } from './route';
import { routeInComments } from './route-comment';

/** What a text says, whatever the schema. */
export interface Statement {
  readonly text: string;
  readonly action: Action;
  /** Missing unless the text is exactly one statement. */
  readonly parsed: ParsedStatement | undefined;
  /** Of a script, its statements. */
  readonly parts: readonly Statement[];
  readonly caughtInsert?: CaughtInsert | undefined;
  /** What the statement names when it runs. DDL that only stores a query has none. */
  readonly references: References;
  /** The names to look up in the system catalogs. */
  readonly names: readonly string[];
  /** From a leading comment. */
  readonly route: Route | Error;
}

/** A parse tree and what is derived from it take about this many bytes for each character of SQL. */
const BYTES_PER_CHARACTER = 60;
const BYTES_PER_ENTRY = 2000;

export function sizeOfAnalysis(text: string): number {
  return BYTES_PER_ENTRY + text.length * BYTES_PER_CHARACTER;
}

export function analyse(text: string): Statement {
  const route = routeOf(text);
  const result = parse(text);
  if (result.kind !== 'parsed') return unparsed(text, result.message, result.kind === 'too-large');
  const parts = result.statements.map((parsed): Statement => {
    const action = actionOf(parsed.tree);
    const own = parsed.text === text ? route : routeOf(parsed.text);
    return statementOf(parsed.text, action, own, treesRunBy(action, parsed.tree), parsed);
  });
  if (parts.length <= 1) return parts[0] ?? statementOf(text, { kind: 'empty' }, route, []);
  const trees = parts.flatMap(({ action, parsed }) => (parsed ? treesRunBy(action, parsed.tree) : []));
  return {
    ...statementOf(text, { kind: 'script' }, route, trees),
    parts,
    caughtInsert: caughtInsertOf(result.statements),
  };
}

export function unparsed(text: string, why: string, tooLarge = false): Statement {
  return statementOf(text, { kind: 'unparsed', tooLarge, why }, routeOf(text), []);
}

function statementOf(
  text: string,
  action: Action,
  route: Route | Error,
  trees: readonly Node[],
  parsed?: ParsedStatement,
): Statement {
  const references = referencesOf(trees);
  const altered = parsed && 'AlterTableStmt' in parsed.tree ? alteredNames(parsed.tree) : [];
  const names = [
    ...new Set([...bareNames(references), ...altered, ...(action.kind === 'do' ? action.body.names : [])]),
  ];
  return { text, action, parsed, parts: [], references, names, route };
}

/** ALTER TABLE may call functions for each row that the table has. */
function alteredNames(tree: Extract<Node, { AlterTableStmt: unknown }>): string[] {
  const calls = referencesOf(tree).functions.map(({ name }) => name);
  return calls.length > 0 ? [tree.AlterTableStmt.relation?.relname ?? '', ...calls] : [];
}

function treesRunBy(action: Action, tree: Node): Node[] {
  if (action.kind === 'prepare' || (action.kind === 'utility' && !('CreateTableAsStmt' in tree))) return [];
  return [tree];
}

function routeOf(text: string): Route | Error {
  try {
    return text.includes('pgyard:') ? routeInComments(text) : NO_ROUTE;
  } catch (error) {
    return asError(error);
  }
}
