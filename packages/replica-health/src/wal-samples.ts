import type { Lsn } from './lsn';

export interface WalSample {
  /** When the probe was sent, on `performance.now()`. Every commit acknowledged before then lies below `lsn`. */
  readonly at: number;
  readonly lsn: Lsn;
}

const MAX_SAMPLES = 2048;

/** Where the primary's WAL ended at past moments. Turns a replica's replay position into an age. */
export class WalSamples {
  private samples: WalSample[] = [];

  get newest(): WalSample | undefined {
    return this.samples.at(-1);
  }

  add(sample: WalSample): void {
    // A crash can take WAL that was never flushed. The samples that point into it no longer mean anything.
    while ((this.newest?.lsn ?? -1n) >= sample.lsn) this.samples.pop();
    this.samples.push(sample);
    if (this.samples.length <= MAX_SAMPLES) return;
    // Thinning can only make a replica look staler than it is.
    this.samples = this.samples.filter((_, index) => index % 2 === 0 || index > MAX_SAMPLES / 2);
  }

  /** The latest moment whose commits all lie at or below `replayed`, or -Infinity if there is no such sample. */
  freshAsOf(replayed: Lsn): number {
    let low = 0;
    let high = this.samples.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.samples[middle]?.lsn ?? 0n) <= replayed) low = middle + 1;
      else high = middle;
    }
    return this.samples[low - 1]?.at ?? -Infinity;
  }

  clear(): void {
    this.samples = [];
  }
}
