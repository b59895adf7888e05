import CircuitBreaker from 'opossum';

export type BreakerState = 'closed' | 'open' | 'half-open';

const FAILURE = new Error('the node failed');

/**
 * Keeps a node that fails often out of use, even if its latest probe went well. It is told outcomes rather than
 * wrapping calls, so a trial in the half-open state cannot hang.
 */
export class Breaker {
  private readonly circuit = new CircuitBreaker((ok: boolean) => (ok ? Promise.resolve() : Promise.reject(FAILURE)), {
    timeout: false,
    volumeThreshold: 5,
    errorThresholdPercentage: 50,
    resetTimeout: 1000,
    rollingCountTimeout: 5000,
    rollingCountBuckets: 5,
    // Sorting the latency window stalls the event loop.
    rollingPercentilesEnabled: false,
    enableSnapshots: false,
  });

  constructor(onChange: (state: BreakerState) => void) {
    const changed = (): void => onChange(this.state);
    this.circuit.on('open', changed).on('halfOpen', changed).on('close', changed);
  }

  get state(): BreakerState {
    return this.circuit.opened ? 'open' : this.circuit.halfOpen ? 'half-open' : 'closed';
  }

  record(ok: boolean): void {
    this.circuit.fire(ok).catch(() => undefined);
  }

  stop(): void {
    this.circuit.shutdown();
  }
}
