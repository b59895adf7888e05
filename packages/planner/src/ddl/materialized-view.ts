import type { Node } from 'libpg-query';
import { treeOf } from '../sql/parse';
import { Tokens } from '../sql/pieces';
import { unwrap } from '../sql/tree';
import { sqlOf } from './rewrite-ddl';

/**
 * A materialized view of sharded tables takes its rows from this setting, which the router fills for each refresh. A
 * refresh that goes round the router fails for want of it, and so names it.
 */
export const VIEW_ROWS_SETTING = 'pgyard.refresh_through_the_pool';

const QUERY_ALIAS = 'pgyard_query';

/** CREATE MATERIALIZED VIEW up to and including AS, and its query. */
export function cutViewDefinition(text: string): { head: string; query: string } {
  const tokens = new Tokens(text);
  const [start, count] = [tokens.find(0, 'as') + 1, tokens.all.length];
  const tail = [
    ['with', 'data'],
    ['with', 'no', 'data'],
  ].find((words) => words.every((word, at) => tokens.is(count - words.length + at, word)));
  return { head: tokens.text(0, start), query: tokens.text(start, count - (tail?.length ?? 0)) };
}

/**
 * The definition that the home shard stores. It never runs the query, but keeps it and so depends on its tables.
 * `restores` turn each column's text back into its value.
 */
export function storedDefinition(query: string, restores: readonly ((text: string) => string)[]): string {
  const values = restores.map((restore, index) => restore(`(pgyard_row OPERATOR(pg_catalog.->>) ${index})`));
  return `SELECT * FROM (${query}) ${QUERY_ALIAS} WHERE false UNION ALL SELECT ${values.join(', ')}
    FROM pg_catalog.json_array_elements(pg_catalog.current_setting('${VIEW_ROWS_SETTING}')::pg_catalog.json) pgyard_row`;
}

/** The query in such a definition, as the server prints it. Undefined for any other. */
export function queryOfDefinition(sql: string): string | undefined {
  const item: Node | undefined = unwrap(treeOf(sql), 'SelectStmt')?.larg?.fromClause?.[0];
  const { alias, subquery } = unwrap(item, 'RangeSubselect') ?? {};
  return alias?.aliasname === QUERY_ALIAS && subquery ? sqlOf(subquery) : undefined;
}
