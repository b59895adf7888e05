import { within } from '@pgyard/errors';
import { IDS_PAYLOAD, SCHEMA_CHANNEL } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';
import { TRUST_MS, type IdHold } from './id-hold';

export type Query = (text: string, values: unknown[]) => Promise<TextRows>;

/** Ids that were drawn ahead are dropped after this, so that a restart of the sequence soon reaches every process. */
export const KEEP_MS = 2000;
const RENEW_EVERY_MS = 1000;
/** A long COPY has more. Its older holds expire, and are renewed for its commit unless a supplier has revoked them. */
const MAX_KEPT_ALIVE = 500;
const RENEW_SQL = 'select pgyard.renew_holds($1, $2)';
const ASK_SQL = `select pg_catalog.pg_notify('${SCHEMA_CHANNEL}', $1)`;

/** Keeps one pool's holds alive on the home shard, and gives up the ids that it is done with. */
export class IdHolds {
  private readonly holds = new Map<string, IdHold>();
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;
  private nextTakesAll = false;

  constructor(private readonly query: Query) {}

  add(hold: IdHold): void {
    this.holds.set(hold.id, hold);
    this.renewSoon();
  }

  /** Asks whichever pool has the hold to give up its ids, up to this one. */
  async ask(holdId: string, id: string): Promise<void> {
    if (this.holds.has(holdId)) return this.giveUp(holdId, BigInt(id));
    await this.query(ASK_SQL, [`${IDS_PAYLOAD}${holdId} ${id}`]);
  }

  async giveUp(holdId: string, highest: bigint): Promise<void> {
    const hold = this.holds.get(holdId);
    if (!hold) return;
    hold.isWanted = true;
    hold.passOver(highest);
    await this.renew();
  }

  /** Resolves after a round that began no earlier than this call. Never rejects: the holds tell how it went. */
  renew(all = false): Promise<void> {
    this.nextTakesAll ||= all;
    return (this.next ??= this.running.then(() => {
      this.next = undefined;
      return (this.running = this.renewNow());
    }));
  }

  /** As the pool ends. Holds that stay behind expire. */
  async stop(): Promise<void> {
    for (const hold of this.holds.values()) hold.passOver();
    if (this.holds.size > 0) await within(RENEW_EVERY_MS, this.renew());
    this.holds.clear();
    clearTimeout(this.timer);
  }

  private renewSoon(): void {
    const renew = (): void => {
      this.timer = undefined;
      void this.renew();
    };
    if (this.holds.size > 0) this.timer ??= setTimeout(renew, RENEW_EVERY_MS).unref();
  }

  private async renewNow(): Promise<void> {
    const now = performance.now();
    const visible = [...this.holds.values()].filter(({ isInTransaction, inUse }) => !isInTransaction || !inUse.length);
    for (const hold of visible) if (now - hold.drawnAt > KEEP_MS) hold.passOver();
    const firstKept = this.nextTakesAll ? 0 : visible.length - MAX_KEPT_ALIVE;
    this.nextTakesAll = false;
    const holds = visible.filter(({ isUsedUp, isWanted }, at) => at >= firstKept || isUsedUp || isWanted);
    const finished = holds.filter(({ isUsedUp }) => isUsedUp);
    try {
      if (holds.length === 0) return;
      const standing = new Set(
        (await this.query(RENEW_SQL, [holds.map(({ id }) => id), holds.map(({ needed }) => needed)])).flat(),
      );
      for (const hold of holds) {
        hold.trustedUntil = standing.has(hold.id) ? now + TRUST_MS : 0;
        if (!standing.has(hold.id)) hold.passOver();
      }
      for (const { id } of finished) this.holds.delete(id);
    } catch {
      // The next round tries again. Meanwhile the holds run out, and no statement relies on one that has.
    } finally {
      this.renewSoon();
    }
  }
}
