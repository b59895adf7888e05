import { asError, sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import pg from 'pg';
import { Breaker } from './breaker';
import type { BreakerState } from './breaker';
import { ProbeConnection } from './probe-connection';
import type { ClientConstructor } from './probe-connection';
import { isRefusal, probeIdentity, probePosition, requestFlush } from './probes';
import type { Identity, Position } from './probes';

/**
 * - `unknown`: not probed yet.
 * - `up`: it answered the last probe, if only with an error.
 * - `suspect`: a probe is overdue.
 * - `down`: it refuses or drops connections.
 * - `silent`: it has not answered for `nodeTimeoutMs`, on two connections.
 */
export type Liveness = 'unknown' | 'up' | 'suspect' | 'down' | 'silent';

export interface NodeDefinition {
  readonly name: string;
  readonly connection: pg.ClientConfig;
}

export interface NodeMonitorOptions {
  readonly nodeTimeoutMs: number;
  readonly Client?: ClientConstructor | undefined;
  /** Called whenever a probe has ended or the node's state has changed. `sentAt` comes with a new position. */
  readonly onUpdate: (node: NodeMonitor, sentAt?: number) => void;
}

const SUSPECT_AFTER_MS = 1000;
const IDENTITY_MAX_AGE_MS = 2000;
const CANNOT_CONNECT_NOW = '57P03';

/** Probes one node. What it learns is true of that node alone; `ShardMonitor` relates nodes to each other. */
export class NodeMonitor {
  readonly name: string;
  liveness: Liveness = 'unknown';
  /** Kept while the node is away. */
  identity: Identity | undefined;
  /** Undefined unless the last probe gave one: a failed probe means an unknown lag, never none. */
  position: Position | undefined;
  /** As of the last position, also while the node is away. */
  isFenced = false;
  error: Error | undefined;
  /** A moving average of the probes' round trips. */
  latencyMs = 0;

  private readonly connection: ProbeConnection;
  private readonly breaker = new Breaker(() => this.options.onUpdate(this));
  private running: { sentAt: number; done: Promise<void> } | undefined;
  private next: Promise<void> | undefined;
  private identifiedAt = -Infinity;
  private timeouts = 0;
  private stopped = false;

  constructor(
    definition: NodeDefinition,
    private readonly options: NodeMonitorOptions,
  ) {
    this.name = definition.name;
    this.connection = new ProbeConnection(definition.connection, options.Client ?? pg.Client, () => {
      // A server that restarts may come back in another role, or having replayed less.
      this.position = undefined;
      options.onUpdate(this);
      void this.probe();
    });
  }

  get breakerState(): BreakerState {
    return this.breaker.state;
  }

  /** Resolves when a probe sent after `after` has ended, well or not. Concurrent callers share one. Never rejects. */
  probe(after: number = performance.now()): Promise<void> {
    if (!this.running) return this.start();
    if (this.running.sentAt > after) return this.running.done;
    return (this.next ??= this.running.done.then(() => {
      this.next = undefined;
      return this.running?.done ?? this.start();
    }));
  }

  /** Tells the breaker how the node treated a connection or a probe. */
  record(ok: boolean): void {
    if (!this.stopped) this.breaker.record(ok);
  }

  /** Makes the next probe read the node's identity again. */
  doubtIdentity(): void {
    this.identifiedAt = -Infinity;
  }

  requestFlush(): void {
    // A failure shows in the next probe, which uses the same connection.
    if (!this.stopped && this.connection.isOpen) requestFlush(this.connection).catch(() => undefined);
  }

  stop(): void {
    this.stopped = true;
    this.connection.close();
    this.breaker.stop();
  }

  private start(): Promise<void> {
    if (this.stopped) return Promise.resolve();
    const sentAt = performance.now();
    const done = this.run().then((positioned) => {
      this.running = undefined;
      if (!this.stopped) this.options.onUpdate(this, positioned ? sentAt : undefined);
    });
    this.running = { sentAt, done };
    return done;
  }

  private async run(): Promise<boolean> {
    const limitMs = this.options.nodeTimeoutMs / 2;
    const suspectAfterMs = Math.min(SUSPECT_AFTER_MS, limitMs / 2);
    try {
      const asking = this.ask();
      let answer = await within(suspectAfterMs, asking, true);
      if (answer === TIMED_OUT) {
        this.becomeSuspect();
        answer = await within(limitMs - suspectAfterMs, asking, true);
      }
      if (answer === TIMED_OUT) this.timedOut();
      else this.answered(answer);
    } catch (error) {
      this.failed(asError(error));
    }
    return this.position !== undefined;
  }

  private async ask(): Promise<Position | undefined> {
    if (!this.identity || !this.connection.isOpen || performance.now() - this.identifiedAt > IDENTITY_MAX_AGE_MS) {
      this.identity = await this.identify();
    }
    const sentAt = performance.now();
    const position = await probePosition(this.connection, this.identity);
    const roundTripMs = performance.now() - sentAt;
    this.latencyMs = this.latencyMs === 0 ? roundTripMs : this.latencyMs * 0.8 + roundTripMs * 0.2;
    if (position) return position;
    this.position = undefined;
    this.identity = await this.identify();
    return probePosition(this.connection, this.identity);
  }

  private async identify(): Promise<Identity> {
    this.doubtIdentity();
    const identity = await probeIdentity(this.connection);
    this.identifiedAt = performance.now();
    if (identity.role !== this.identity?.role || identity.timeline !== this.identity.timeline) {
      this.position = undefined;
    }
    return identity;
  }

  private answered(position: Position | undefined): void {
    this.timeouts = 0;
    this.liveness = 'up';
    this.position = position;
    if (position) this.isFenced = position.isFenced === true;
    this.error = undefined;
  }

  private becomeSuspect(): void {
    if (this.liveness !== 'up' && this.liveness !== 'unknown') return;
    this.liveness = 'suspect';
    this.options.onUpdate(this);
  }

  private timedOut(): void {
    // Perhaps only this connection is dead, so it takes a second one to call the node silent.
    this.connection.close();
    this.liveness = ++this.timeouts >= 2 ? 'silent' : 'suspect';
    this.position = undefined;
    this.error = new YardError(
      'PGYARD_NODE_SILENT',
      `node "${this.name}" does not answer.`,
      'check the server and the network; raise nodeTimeoutMs if it is only slow.',
    );
  }

  private failed(error: Error): void {
    this.timeouts = 0;
    this.position = undefined;
    this.error = error;
    this.doubtIdentity();
    const alive = isRefusal(error) && sqlStateOf(error) !== CANNOT_CONNECT_NOW;
    this.liveness = alive ? 'up' : 'down';
    if (!alive) this.connection.close();
  }
}
