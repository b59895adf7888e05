import type { DrawnId } from '../cluster/schema/id-blocks';
import { extendRuns, isInRuns, type IdHold, type IdHolds, type Run } from '../cluster/schema/id-holds';
import { serverError } from '../driver/server-error';
import type { RunningStatement } from './running-statement';

/** The new ids of one client's statement or transaction. Nobody else can supply them until it has ended. */
export class HeldIds {
  /** A server may commit their rows after the client has had its answer. */
  isInDoubt = false;
  private readonly byHold = new Map<IdHold, Run[]>();
  private transaction: object | undefined;

  constructor(
    private readonly holds: IdHolds,
    private readonly running: RunningStatement,
  ) {}

  /** Their holds have not been renewed in time, so `confirm` must come before a commit. */
  get hasLapsed(): boolean {
    if (this.byHold.size === 0) return false;
    const now = performance.now();
    for (const { trustedUntil } of this.byHold.keys()) if (trustedUntil < now) return true;
    return false;
  }

  /** The id, unless it needs a claim after all. */
  take({ id, hold }: DrawnId, transaction: object | undefined): bigint | undefined {
    const number = hold.ahead.size > 0 ? BigInt(id) : undefined;
    if (number === undefined || !hold.ahead.delete(number)) return undefined;
    let runs = this.byHold.get(hold);
    if (!runs) {
      this.byHold.set(hold, (runs = []));
      hold.inUse.add(runs);
    }
    this.transaction = transaction;
    return extendRuns(runs, number) ? number : undefined;
  }

  /** Those of the ids that it does not have from that hold. */
  lacking(holdId: string, ids: readonly string[]): readonly string[] {
    const [, runs] = [...this.byHold].find(([{ id }]) => id === holdId) ?? [];
    return runs ? ids.filter((id) => !isInRuns(runs, BigInt(id))) : ids;
  }

  async confirm(): Promise<void> {
    await this.running.wait('the home shard', this.holds.renew());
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
    for (const [hold, runs] of this.byHold) {
      hold.inUse.delete(runs);
      if (this.isInDoubt) hold.inDoubt = hold.inDoubt.concat(runs);
      if (hold.isWanted) void this.holds.renew();
    }
    if (this.byHold.size > 0) this.byHold.clear();
    this.transaction = undefined;
    this.isInDoubt = false;
  }
}
