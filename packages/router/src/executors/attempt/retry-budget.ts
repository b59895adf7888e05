const CAPACITY = 500;
const EARNED_PER_READ = 0.2;

/** Keeps retries and hedges to a fifth of a pool's reads, after a first burst, so that they cannot feed an overload. */
export class RetryBudget {
  private left = CAPACITY;

  earn(): void {
    this.left = Math.min(CAPACITY, this.left + EARNED_PER_READ);
  }

  take(): boolean {
    if (this.left < 1) return false;
    this.left--;
    return true;
  }
}
