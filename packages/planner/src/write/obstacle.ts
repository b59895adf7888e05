import type { Node } from 'libpg-query';
import { deparse } from '../sql/deparse';
import { Tokens, type Pieces } from '../sql/pieces';

/** Why a statement cannot be taken apart into steps, and what the caller can do about it. */
export class Obstacle extends Error {
  constructor(
    why: string,
    readonly wayOut: string,
  ) {
    super(why);
  }
}

export function orObstacle<T>(prepare: () => T): T | Obstacle {
  try {
    return prepare();
  } catch (error) {
    if (error instanceof Obstacle) return error;
    throw error;
  }
}

export function piecesOf(tree: Node): Pieces {
  const sql = deparse(tree);
  if (sql === undefined)
    throw new Obstacle('it has syntax that pgyard cannot write back faithfully', 'say it another way');
  const tokens = new Tokens(sql);
  return tokens.pieces(0, tokens.all.length);
}
