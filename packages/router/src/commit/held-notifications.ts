import type pg from 'pg';
import type { Topology } from '../cluster/map/topology';
import { CommitWatch } from './commit-watch';
import type { Resolver } from './resolver';

/** With more than this held, all are delivered at once. */
const MAX_HELD_BYTES = 32 * 2 ** 20;
/** Roughly what a held notification takes beside its payload. */
const OVERHEAD_BYTES = 300;

/** The notifications that share one wait. */
class Batch {
  bytes = 0;
  release!: () => void;
  readonly released = new Promise<void>((resolve) => (this.release = resolve));
}

/**
 * The home shard's COMMIT sends a transaction's notifications before COMMIT PREPARED shows its rows on the other shards.
 * So a pool holds those that its clients receive until a listener would find the rows.
 */
export class HeldNotifications {
  private readonly watch: CommitWatch;
  private current: Batch | undefined;
  /** These came after the current wait began, so it may have missed their transactions. */
  private next: Batch | undefined;
  private isStopped = false;

  constructor(
    private readonly topology: Topology,
    resolver: Resolver,
  ) {
    this.watch = new CommitWatch(topology, resolver);
  }

  /** Undefined if it may be delivered now. The promises resolve in the order of the calls, and never reject. */
  hold({ payload = '' }: pg.Notification): Promise<void> | undefined {
    if (this.isStopped || (this.topology.shards.size < 2 && !this.current && !this.next)) return undefined;
    // Those that one read of the socket brings share a wait.
    if (!this.current && !this.next) queueMicrotask(() => void this.work());
    const batch = (this.next ??= new Batch());
    batch.bytes += payload.length + OVERHEAD_BYTES;
    if (batch.bytes + (this.current?.bytes ?? 0) > MAX_HELD_BYTES) this.releaseAll();
    return batch.released;
  }

  /** Delivers what is held, rather than lose it. */
  stop(): void {
    this.isStopped = true;
    this.watch.stop();
    this.releaseAll();
  }

  private async work(): Promise<void> {
    while (this.next && !this.current) {
      const batch = (this.current = this.next);
      this.next = undefined;
      await this.watch.awaitDecided();
      this.current = undefined;
      batch.release();
    }
  }

  private releaseAll(): void {
    if (this.current) this.current.bytes = 0;
    this.current?.release();
    this.next?.release();
    this.next = undefined;
  }
}
