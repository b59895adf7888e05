import type { ShardName } from '@pgyard/shard-map';
import { decodeToken, type TokenEntry } from './token';
import { WriteMarks } from './write-marks';

/** One request's or user's writes, with those that a token brought from elsewhere. */
export class Scope {
  readonly startedAt = performance.now();
  /** What the token said. Undefined if it could not be read, in which case only the primary is safe. */
  readonly inherited: readonly TokenEntry[] | undefined;
  private readonly marks = new WriteMarks();

  constructor(
    token: string | undefined,
    readonly parent: Scope | undefined,
  ) {
    this.inherited = token ? decodeToken(token) : [];
  }

  /** An enclosing scope must see what an inner one wrote. */
  mark(shard: ShardName, at: number): void {
    this.marks.mark(shard, at);
    this.parent?.mark(shard, at);
  }

  lastWrite(shard: ShardName): number {
    return Math.max(this.marks.of(shard), this.parent?.lastWrite(shard) ?? -Infinity);
  }
}
