import { SqlBuilder, Tokens, walk, type Statement } from '@pgyard/planner';

/** A statement's text with casts, and for each of its parameters the position of the client's value. */
export interface TypedText {
  readonly text: string;
  readonly positions: readonly number[];
}

/**
 * A client may state its parameters' types beside the text, but the router takes statements apart and sends their
 * pieces. So each such type is written where its parameter stands. `names` has none for those that stay as they are.
 */
export function withTypes({ text, parsed }: Statement, names: readonly (string | undefined)[]): TypedText {
  // A cast would give its type's name to a column that had none.
  const unnamed = new Set<number | undefined>();
  walk(parsed?.tree, {
    ResTarget: ({ name, val, location }) => {
      if (!name && val && 'ParamRef' in val && val.ParamRef.location === location) unnamed.add(location);
    },
  });
  const tokens = new Tokens(text);
  const pieces = tokens.pieces(0, tokens.all.length, ({ tokenName, text: token, start }) => {
    const name = tokenName === 'PARAM' ? names[Number(token.slice(1)) - 1] : undefined;
    return name === undefined ? undefined : ['(', `::${name})${unnamed.has(start) ? ' AS "?column?" ' : ''}`];
  });
  // The comments before the first token may hold a route.
  const comments = Buffer.from(text).toString('utf8', 0, tokens.all[0]?.start);
  const sql = new SqlBuilder([...names.keys()]).add(comments, pieces);
  return { text: sql.text, positions: sql.values as number[] };
}
