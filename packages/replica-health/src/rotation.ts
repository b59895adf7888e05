/** Good rounds in a row that a replica needs before it is used again. */
const ROUNDS_TO_REJOIN = 3;

/** Whether a replica takes reads. It leaves at once and returns only after several good probes, so it does not flap. */
export class Rotation {
  /** `new` is in use, but has not yet shown a lag: it joins without probation. */
  private state: 'new' | 'in' | 'lagging' | 'failed' = 'new';
  private goodRounds = 0;

  get isIn(): boolean {
    return this.state === 'new' || this.state === 'in';
  }

  /** Out for its lag alone, so a read that allows more lag may still use it. */
  get isOnlyLagging(): boolean {
    return this.state === 'lagging';
  }

  fail(): void {
    if (this.state !== 'new') this.state = 'failed';
    this.goodRounds = 0;
  }

  /** After each round of probes that the replica answered. */
  observe(lagMs: number, limitMs: number): void {
    if (lagMs > limitMs) {
      if (this.state !== 'new' || lagMs !== Infinity) this.state = 'lagging';
      this.goodRounds = 0;
    } else if (this.isIn) {
      this.state = 'in';
    } else {
      this.goodRounds = this.state === 'failed' || lagMs <= limitMs * 0.75 ? this.goodRounds + 1 : 0;
      if (this.goodRounds >= ROUNDS_TO_REJOIN) this.state = 'in';
    }
  }
}
