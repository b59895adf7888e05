import { randomUUID } from 'node:crypto';
import { within } from '@pgyard/errors';
import { ID_HOLD_MS, IDS_PAYLOAD, SCHEMA_CHANNEL } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';

export type Query = (text: string, values: unknown[]) => Promise<TextRows>;

/** Consecutive ids. */
export type Run = [low: bigint, high: bigint];

/** Ids that were drawn ahead are dropped after this, so that a restart of the sequence soon reaches every process. */
export const KEEP_MS = 2000;
const RENEW_EVERY_MS = 1000;
/** What is left of a hold's time is for a statement or a commit to reach its shard. */
const TRUST_MS = ID_HOLD_MS - 1500;
const RENEW_SQL = 'select pgyard.renew_holds($1, $2)';
const ASK_SQL = `select pg_catalog.pg_notify('${SCHEMA_CHANNEL}', $1)`;

/** The new ids of one draw, which the home shard keeps others from supplying until their rows are committed. */
export class IdHold {
  readonly id = randomUUID();
  readonly drawnAt = performance.now();
  /** Those that no statement has taken. One that has left this set in another way is checked like a supplied id. */
  readonly ahead = new Set<bigint>();
  /** Those of each statement or transaction that has not ended. */
  readonly inUse = new Set<readonly Run[]>();
  /** Those whose rows a server may yet commit, although their statement has ended. */
  inDoubt: Run[] = [];
  trustedUntil: number;
  /** A supplier waits for it. */
  isWanted = false;

  /** One that `isInTransaction` can be neither seen nor renewed by others, and that transaction's locks do its work. */
  constructor(readonly isInTransaction: boolean) {
    this.trustedUntil = isInTransaction ? Infinity : this.drawnAt + TRUST_MS;
  }
}

/** Keeps one pool's holds alive on the home shard, and gives up the ids that it is done with. */
export class IdHolds {
  private readonly holds = new Map<string, IdHold>();
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;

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
    for (const id of hold.ahead) if (id <= highest) hold.ahead.delete(id);
    await this.renew();
  }

  /** Resolves after a round that began no earlier than this call. Never rejects: the holds tell how it went. */
  renew(): Promise<void> {
    return (this.next ??= this.running.then(() => {
      this.next = undefined;
      return (this.running = this.renewNow());
    }));
  }

  /** As the pool ends. Holds that stay behind expire. */
  async stop(): Promise<void> {
    for (const { ahead } of this.holds.values()) ahead.clear();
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
    const holds = [...this.holds.values()].filter(({ isInTransaction, inUse }) => !isInTransaction || inUse.size === 0);
    for (const { ahead, drawnAt } of holds) if (now - drawnAt > KEEP_MS) ahead.clear();
    const finished = holds.filter(({ ahead, inUse }) => ahead.size + inUse.size === 0);
    try {
      if (holds.length === 0) return;
      const standing = new Set((await this.query(RENEW_SQL, [holds.map(({ id }) => id), holds.map(heldIds)])).flat());
      for (const hold of holds) {
        hold.trustedUntil = standing.has(hold.id) ? now + TRUST_MS : 0;
        if (!standing.has(hold.id)) hold.ahead.clear();
      }
      for (const { id } of finished) this.holds.delete(id);
    } catch {
      // The next round tries again. Meanwhile the holds run out, and no statement relies on one that has.
    } finally {
      this.renewSoon();
    }
  }
}

/** Adds an id that is higher than those before. False if it is not. */
export function extendRuns(runs: Run[], id: bigint): boolean {
  const last = runs.at(-1);
  if (last && id <= last[1]) return false;
  if (last?.[1] === id - 1n) last[1] = id;
  else runs.push([id, id]);
  return true;
}

export function isInRuns(runs: readonly Run[], id: bigint): boolean {
  for (let [first, last] = [0, runs.length - 1]; first <= last;) {
    const middle = (first + last) >> 1;
    const [low, high] = runs[middle] as Run;
    if (id < low) last = middle - 1;
    else if (id > high) first = middle + 1;
    else return true;
  }
  return false;
}

/** As a multirange. */
function heldIds({ ahead, inUse, inDoubt }: IdHold): string {
  const untaken: Run[] = [];
  for (const id of ahead) if (!extendRuns(untaken, id)) ahead.delete(id);
  return `{${[untaken, inDoubt, ...inUse].flatMap((runs) => runs.map(([low, high]) => `[${low},${high}]`)).join()}}`;
}
