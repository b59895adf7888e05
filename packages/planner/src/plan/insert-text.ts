import type { InsertStmt } from 'libpg-query';
import { Tokens, type Pieces } from '../sql/pieces';

/** The caller's INSERT, in the parts from which each shard's statement is made. */
export interface InsertText {
  readonly tokens: Tokens;
  /** The WITH clause, if there is one. */
  readonly prefix: Pieces;
  /** From INSERT to the table's alias. */
  readonly head: Pieces;
  /** Undefined if it lists none. */
  readonly columns: readonly Pieces[] | undefined;
  /** The tokens of VALUES or of the SELECT. */
  readonly source: readonly [from: number, to: number];
  /** ON CONFLICT and RETURNING. */
  readonly tail: Pieces;
}

/** `offset` is where the text starts in the one that the tree's locations count. */
export function cutInsert(text: string, insert: InsertStmt, offset: number): InsertText {
  const tokens = new Tokens(text);
  const at = (location: number | undefined): number =>
    tokens.all.findIndex(({ start }) => start === (location ?? 0) - offset);
  const name = at(insert.relation?.location);
  let next = name + 1;
  while (tokens.is(next, '.')) next += 2;
  if (insert.relation?.alias) next += 2;
  const head = tokens.pieces(name - 2, next);
  const list = insert.cols && tokens.list(next);
  next = list?.end ?? next;
  if (insert.override !== 'OVERRIDING_NOT_SET') next += 3;
  const end = insert.onConflictClause ? at(insert.onConflictClause.location) : tokens.find(next, 'returning');
  return {
    tokens,
    prefix: tokens.pieces(0, name - 2),
    head,
    columns: list?.items.map(([from, to]) => tokens.pieces(from, to)),
    source: [next, end],
    tail: tokens.pieces(end, tokens.all.length),
  };
}

/** The cells of each row of a plain VALUES list. */
export function cutRows({ tokens, source: [from, to] }: InsertText): Pieces[][] {
  const rows: Pieces[][] = [];
  if (tokens.is(from, 'default')) return [[]];
  for (let open = from + 1; open < to;) {
    const { items, end } = tokens.list(open);
    rows.push(items.map(([first, last]) => tokens.pieces(first, last)));
    open = end + 1;
  }
  return rows;
}
