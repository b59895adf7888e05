import type { DrawnId } from '../cluster/schema/id-blocks';
import type { Span } from '../cluster/schema/id-hold';
import type { IdHolds } from '../cluster/schema/id-holds';
import { isInRuns } from '../cluster/schema/id-runs';
import { serverError } from '../driver/server-error';
import type { RunningStatement } from './running-statement';

/** The new ids of one client's statement or transaction. Nobody else can supply them until it has ended. */
export class HeldIds {
  /** A server may commit their rows after the client has had its answer. */
  isInDoubt = false;
  private readonly spans: Span[] = [];
  private transaction: object | undefined;

  constructor(
    private readonly holds: IdHolds,
    private readonly running: RunningStatement,
  ) {}

  /** Their holds have not been renewed in time, so `confirm` must come before a commit. */
  get hasLapsed(): boolean {
    if (this.spans.length === 0) return false;
    const now = performance.now();
    return this.spans.some(({ hold }) => hold.trustedUntil < now);
  }

  /** False if the id needs a claim after all. */
  take({ hold, at }: DrawnId, transaction: object | undefined): boolean {
    if (at < hold.next) return false;
    hold.next = at + 1;
    this.transaction = transaction;
    const last = this.spans.at(-1);
    if (last?.hold === hold && last.to === at) last.to++;
    else {
      const span = { hold, from: at, to: at + 1 };
      this.spans.push(span);
      hold.inUse.push(span);
    }
    return true;
  }

  /** Those of the ids that it does not have from that hold. */
  lacking(holdId: string, ids: readonly string[]): readonly string[] {
    const spans = this.spans.filter(({ hold }) => hold.id === holdId);
    if (spans[0]?.hold.isInTransaction) return [];
    const own = spans.flatMap((span) => span.hold.idsIn(span));
    return ids.filter((id) => !isInRuns(own, BigInt(id)));
  }

  async confirm(): Promise<void> {
    await this.running.wait('the home shard', this.holds.renew(true));
    if (!this.hasLapsed) return;
    throw serverError(
      '40001',
      'could not serialize access: pgyard lost its hold on the ids that it drew, so another client may have used them',
      'This process was stalled, or the home shard was away. Try again.',
    );
  }

  /** Between two of the client's calls. `current` is its transaction now. */
  releaseUnless(current: object | undefined): void {
    if (current && current === this.transaction) return;
    for (let span; (span = this.spans.pop());) {
      span.hold.release(span, this.isInDoubt);
      if (span.hold.isWanted) void this.holds.renew();
    }
    this.transaction = undefined;
    this.isInDoubt = false;
  }
}
