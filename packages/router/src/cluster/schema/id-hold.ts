import { randomUUID } from 'node:crypto';
import { ID_HOLD_MS } from '@pgyard/shard-map/internal';
import { extendRuns, sliceRuns, type Run } from './id-runs';

/** Some of a hold's ids, by their places in it. `to` is past the last. */
export interface Span {
  readonly hold: IdHold;
  readonly from: number;
  to: number;
}

/** What is left of a hold's time is for a statement or a commit to reach its shard. */
export const TRUST_MS = ID_HOLD_MS - 1500;

/** The new ids of one draw, which the home shard keeps others from supplying until their rows are committed. */
export class IdHold {
  readonly id = randomUUID();
  readonly drawnAt = performance.now();
  size = 0;
  /** The place of the first id that a statement may still take. One that was passed over is checked like a supplied id. */
  next = 0;
  /** The ids of each statement or transaction that has not ended. A Set that is emptied so often burdens the collector. */
  readonly inUse: Span[] = [];
  /** Those whose rows a server may yet commit, although their statement has ended. */
  private readonly inDoubt: Span[] = [];
  trustedUntil: number;
  /** A supplier waits for it. */
  isWanted = false;
  private readonly runs: Run[] = [];

  /** One that `isInTransaction` can be neither seen nor renewed by others, and that transaction's locks do its work. */
  constructor(readonly isInTransaction: boolean) {
    this.trustedUntil = isInTransaction ? Infinity : this.drawnAt + TRUST_MS;
  }

  get isUsedUp(): boolean {
    return this.next === this.size && this.inUse.length === 0;
  }

  /** The ids that it still needs, as a multirange. */
  get needed(): string {
    const spans = [...this.inDoubt, ...this.inUse, { from: this.next, to: this.size }];
    return `{${spans.flatMap((span) => this.idsIn(span).map(([low, high]) => `[${low},${high}]`)).join()}}`;
  }

  /** Gives the id's place, or -1 if the sequence is not ascending. */
  add(id: bigint): number {
    return extendRuns(this.runs, id) ? this.size++ : -1;
  }

  release(span: Span, isInDoubt: boolean): void {
    const last = this.inUse.pop() as Span;
    if (last !== span) this.inUse[this.inUse.indexOf(span)] = last;
    if (isInDoubt) this.inDoubt.push(span);
  }

  idsIn({ from, to }: Pick<Span, 'from' | 'to'>): Run[] {
    return sliceRuns(this.runs, from, to);
  }

  /** Lets no statement take the ids up to `highest`, or by default any. */
  passOver(highest?: bigint): void {
    let count = 0n;
    for (const [low, high] of this.runs) {
      const last = highest === undefined || high < highest ? high : highest;
      if (last >= low) count += last - low + 1n;
    }
    this.next = Math.max(this.next, Number(count));
  }
}
