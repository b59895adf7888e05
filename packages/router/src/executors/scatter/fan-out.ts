import { asError, TIMED_OUT, within, YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import pg from 'pg';
import { MapChanged } from '../../cluster/map/map-changed';
import { Wire } from '../../driver/wire';
import type { ShardAccess } from '../attempt/shard-access';

/** How long a shard may go on with rows that nobody wants before it is cancelled, which costs its connection. */
const GRACE_MS = 100;
/** How long a cancelled shard has to stop before its connection is destroyed. */
const CANCEL_DEADLINE_MS = 5000;
const CANCEL_AGAIN_MS = 200;
/** Inside a transaction nothing is cancelled unless the statement failed, so closing waits this long for a batch. */
const TRANSACTION_DEADLINE_MS = 60_000;

/** The connections of one scatter, and the one failure that ends it. */
export class FanOut {
  readonly missing = new Set<ShardName>();
  /** Rejects at the first failure, wherever that happens. */
  readonly failure: Promise<never>;
  private readonly wires = new Map<ShardName, Wire>();
  private reject: (error: unknown) => void = () => undefined;
  private lastOutage: unknown;
  private closing: Promise<void> | undefined;
  private readonly waiting = new Set<(error: unknown) => void>();
  private failed: { readonly error: unknown } | undefined;

  constructor(
    readonly access: ShardAccess,
    /** Whether a shard that is down may be left out. That ends once rows have been handed on. */
    public partial: boolean,
  ) {
    this.failure = new Promise<never>((_resolve, reject) => (this.reject = reject));
    this.failure.catch(() => undefined);
  }

  /** Takes connections one by one in a fixed order, so that scatters on small pools cannot wait for each other. */
  async connect(shards: Iterable<ShardName>): Promise<void> {
    for (const shard of [...new Set(shards)].sort()) {
      try {
        const asked = this.access.connection(shard);
        const connection = asked instanceof Promise ? await asked : asked;
        this.wires.set(shard, new Wire(shard, connection, (error) => this.tolerate(shard, error) || this.fail(error)));
      } catch (error) {
        if (error instanceof MapChanged) throw error;
        if (error instanceof Error) Object.assign(error, { shard });
        if (!this.tolerate(shard, error, true)) throw error;
      }
    }
  }

  /** The first of these shards that has not been left out. */
  first(shards: readonly ShardName[]): Wire {
    for (const shard of shards) {
      const wire = this.wireTo(shard);
      if (wire) return wire;
    }
    throw this.lastOutage;
  }

  reachable(shards: readonly ShardName[]): Wire[] {
    return shards.map((shard) => this.wireTo(shard)).filter((wire) => wire !== undefined);
  }

  /** What `work` gives, or undefined if its shard went down and may be left out. */
  unlessDown<T>(wire: Wire, work: Promise<T>): Promise<T | undefined> {
    if (!this.partial) return work;
    return work.catch((error: unknown) => {
      if (this.tolerate(wire.shard, error)) return undefined;
      throw error;
    });
  }

  /** Whether the error was the first news that a shard is down, and that shard may be left out. */
  leaveOutCulprit(error: unknown): boolean {
    const { shard } = error as { shard?: ShardName };
    return shard !== undefined && !this.missing.has(shard) && this.tolerate(shard, error);
  }

  /** Like `work`, but rejects as soon as any shard fails. A race with `failure` would leak for each batch. */
  guard<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.failed) reject(asError(this.failed.error));
      this.waiting.add(reject);
      void work.then(resolve, reject).finally(() => this.waiting.delete(reject));
    });
  }

  fail(error: unknown): void {
    this.failed ??= { error };
    this.reject(error);
    for (const reject of this.waiting) reject(error);
  }

  /** Resolves once every connection is idle or destroyed. `error` is what ended the scatter, if anything did. */
  close(error?: unknown): Promise<void> {
    // A cancel aborts the shard's part of a transaction, which only a server's own error has done already.
    const mayCancel = !this.access.inTransaction || (error !== undefined && !isRefusal(error));
    const grace = !mayCancel ? TRANSACTION_DEADLINE_MS : error === undefined ? GRACE_MS : 0;
    if (this.closing) return this.closing;
    const busy = [...this.wires.values()].filter((wire) => !wire.closeIfIdle());
    this.closing = Promise.all(busy.map((wire) => closeWire(wire, grace))).then(() => undefined);
    return this.closing;
  }

  private wireTo(shard: ShardName): Wire | undefined {
    return this.missing.has(shard) ? undefined : this.wires.get(shard);
  }

  private tolerate(shard: ShardName, error: unknown, connecting = false): boolean {
    if (!this.partial || !(connecting || isOutage(error))) return false;
    this.missing.add(shard);
    this.lastOutage = error;
    return true;
  }
}

async function closeWire(wire: Wire, graceMs: number): Promise<void> {
  const closed = wire.close();
  if ((await within(wire.busy ? graceMs : CANCEL_DEADLINE_MS, closed)) !== TIMED_OUT) return;
  // The server ignores a cancel that comes before it has read the statement, so one may not be enough.
  for (const deadline = performance.now() + CANCEL_DEADLINE_MS; performance.now() < deadline;) {
    if (wire.busy) await wire.cancel();
    if ((await within(CANCEL_AGAIN_MS, closed)) !== TIMED_OUT) return;
  }
  wire.destroy(new Error(`shard "${wire.shard}" did not stop its part of a scatter in time`));
}

/** Ours, and not about any one shard. */
function isRefusal(error: unknown): boolean {
  return error instanceof YardError && !('shard' in error);
}

/** The shard is down or going down, as opposed to finding fault with the statement. */
function isOutage(error: unknown): boolean {
  if (error instanceof pg.DatabaseError) return /^(08|57P)/.test(error.code ?? '') && error.code !== '08P01';
  return error instanceof Error && 'shard' in error;
}
