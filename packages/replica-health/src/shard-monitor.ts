import { describeError, TIMED_OUT, within } from '@pgyard/errors';
import { EventEmitter } from 'node:events';
import type { BreakerState } from './breaker';
import { belongs, electPrimary, lineageOf } from './elect-primary';
import type { Election, Lineage } from './elect-primary';
import type { Lsn } from './lsn';
import { NodeMonitor } from './node-monitor';
import type { NodeDefinition } from './node-monitor';
import type { ClientConstructor } from './probe-connection';
import type { Role } from './probes';
import { Rotation } from './rotation';
import { WalSamples } from './wal-samples';
import type { WalSample } from './wal-samples';

export interface ShardMonitorOptions {
  /** Roles are discovered. The first node only says which cluster the others must belong to. */
  readonly nodes: readonly NodeDefinition[];
  /** A replica that lags more leaves the rotation. Default 5000. */
  readonly maxLagMs?: number | undefined;
  /** Default: a fifth of `maxLagMs`, between 50 and 500. */
  readonly probeIntervalMs?: number | undefined;
  /** How long a node may not answer before it counts as silent. Default 8000. */
  readonly nodeTimeoutMs?: number | undefined;
  readonly Client?: ClientConstructor | undefined;
}

export interface NodeHealth {
  readonly name: string;
  readonly role: Role | 'unknown';
  /** It answers probes. */
  readonly healthy: boolean;
  /** It is the primary in use, or a replica that takes reads. */
  readonly inRotation: boolean;
  /** The age of the newest position of the primary that this replica has replayed. Null if unknown. */
  readonly lagMs: number | null;
  readonly lagBytes: number | null;
  readonly breaker: BreakerState;
  readonly error?: string;
}

/** A position that means the same to any process. */
export interface WalMark {
  readonly systemId: string;
  readonly timeline: number;
  readonly lsn: Lsn;
}

/** Watches a primary and its replicas: who has which role, and how fresh each replica is. Emits `update`. */
export class ShardMonitor extends EventEmitter<{ update: [node: NodeMonitor] }> {
  /** Resolves once every node has answered, failed or become suspect. */
  readonly settled: Promise<void>;
  isSettled = false;
  nodes: readonly NodeMonitor[] = [];
  election: Election = { kind: 'none' };
  lineage: Lineage | undefined;

  private readonly samples = new WalSamples();
  private readonly replicas = new Map<NodeMonitor, { rotation: Rotation; freshAsOf: number }>();
  private readonly inRound = new Set<NodeMonitor>();
  private readonly intervalMs: number;
  private readonly lagLimitMs: number;
  private readonly timer: NodeJS.Timeout;
  private settle: () => void = () => undefined;
  private sampledTimeline: number | undefined;
  private unflushed: Lsn | undefined;
  private firstHasAnswered = false;

  constructor(private readonly options: ShardMonitorOptions) {
    super();
    this.setMaxListeners(0);
    const maxLagMs = options.maxLagMs ?? 5000;
    this.intervalMs = options.probeIntervalMs ?? Math.min(500, Math.max(50, maxLagMs / 5));
    // Between probes every replica seems to lag, so a tighter limit is left to each read to enforce.
    this.lagLimitMs = Math.max(maxLagMs, this.intervalMs * 4);
    this.settled = new Promise((resolve) => (this.settle = resolve));
    for (const definition of options.nodes) this.add(definition);
    let ticks = 0;
    this.timer = setInterval(
      () => (++ticks % 2 === 0 ? this.probeAll() : this.lookForPromotion()),
      this.intervalMs / 2,
    ).unref();
  }

  /** The node that takes writes, if it is answering. */
  get primary(): NodeMonitor | undefined {
    const { election } = this;
    return this.isSettled && election.kind === 'found' && election.primary.liveness === 'up'
      ? election.primary
      : undefined;
  }

  add(definition: NodeDefinition): NodeMonitor {
    const node = new NodeMonitor(definition, {
      nodeTimeoutMs: this.options.nodeTimeoutMs ?? 8000,
      Client: this.options.Client,
      onUpdate: (updated, sentAt) => this.update(updated, sentAt),
    });
    this.nodes = [...this.nodes, node];
    this.replicas.set(node, { rotation: new Rotation(), freshAsOf: -Infinity });
    void node.probe();
    return node;
  }

  remove(node: NodeMonitor): void {
    node.stop();
    this.nodes = this.nodes.filter((other) => other !== node);
    this.replicas.delete(node);
    this.update(node);
  }

  /** Whether a replica may be offered a read that allows `maxLagMs`. Its freshness is a separate question. */
  takesReads(node: NodeMonitor, maxLagMs = 0): boolean {
    const rotation = this.replicas.get(node)?.rotation;
    if (!rotation || !this.follows(node) || node.breakerState !== 'closed') return false;
    return rotation.isIn || (rotation.isOnlyLagging && maxLagMs > this.lagLimitMs);
  }

  /** It was last seen as a primary, but another node has been promoted since. */
  isDeposed({ identity }: NodeMonitor): boolean {
    const { lineage } = this;
    return (
      identity?.role === 'primary' &&
      belongs(identity, lineage) &&
      (identity.timeline ?? Infinity) < (lineage?.timeline ?? 0)
    );
  }

  /** The replica has replayed every commit that was acknowledged before this moment, on `performance.now()`. */
  freshAsOf(node: NodeMonitor): number {
    return this.replicas.get(node)?.freshAsOf ?? -Infinity;
  }

  /** A position of the primary taken after `after`, probing if there is none yet. Undefined if it cannot be had. */
  async sample(after: number): Promise<WalSample | undefined> {
    if ((this.samples.newest?.at ?? -Infinity) <= after) await this.primary?.probe(after);
    const { newest } = this.samples;
    return newest && newest.at > after ? newest : undefined;
  }

  /** Like `sample`, in a form for other processes. */
  async mark(after: number, timeoutMs: number): Promise<WalMark | undefined> {
    const sample = await within(timeoutMs, this.sample(after));
    const { systemId, timeline } = this.lineage ?? {};
    if (sample === TIMED_OUT || !sample || systemId === undefined || !timeline) return undefined;
    return timeline === this.sampledTimeline ? { systemId, timeline, lsn: sample.lsn } : undefined;
  }

  status(): NodeHealth[] {
    const now = performance.now();
    const newest = this.samples.newest?.lsn;
    return this.nodes.map((node) => {
      const replayed = this.follows(node) ? node.position?.lsn : undefined;
      const lagMs = now - this.freshAsOf(node);
      const error = this.problemOf(node);
      return {
        name: node.name,
        role: node.identity?.role ?? 'unknown',
        healthy: node.liveness === 'up' && node.identity !== undefined,
        inRotation: node === this.primary || (this.takesReads(node) && lagMs !== Infinity),
        lagMs: lagMs === Infinity ? null : Math.round(lagMs),
        lagBytes: replayed === undefined || newest === undefined ? null : Math.max(0, Number(newest - replayed)),
        breaker: node.breakerState,
        ...(error === undefined ? {} : { error }),
      };
    });
  }

  stop(): void {
    clearInterval(this.timer);
    for (const node of this.nodes) node.stop();
    this.isSettled = true;
    this.settle();
  }

  /** Positions compare only within one cluster and timeline. */
  private follows(node: NodeMonitor): boolean {
    const { identity } = node;
    return (
      node.liveness === 'up' &&
      node.position !== undefined &&
      identity?.role === 'replica' &&
      identity.systemId !== undefined &&
      belongs(identity, this.lineage) &&
      identity.timeline === this.lineage?.timeline
    );
  }

  private problemOf(node: NodeMonitor): string | undefined {
    const { identity } = node;
    if (node.error) return describeError(node.error);
    if (!identity) return undefined;
    if (identity.systemId === undefined) return 'pg_control_system() is not allowed, so positions cannot be compared';
    if (!belongs(identity, this.lineage)) return 'it is not a copy of the same database as the first node';
    if (node.isFenced) return 'a failover or a switchover has fenced it';
    if (identity.timeline !== this.lineage?.timeline) return 'it is on an older timeline than another node';
    return this.election.kind === 'rivals' && identity.role === 'primary' ? 'another node is primary too' : undefined;
  }

  private update(node: NodeMonitor, sentAt?: number): void {
    if (!this.isSettled && this.nodes.every(({ liveness }) => liveness !== 'unknown')) {
      this.isSettled = true;
      this.settle();
    }
    this.lineage = lineageOf(this.nodes, this.isSettled ? this.settledLineage() : undefined);
    this.election = electPrimary(this.nodes, this.lineage);
    if (this.lineage?.timeline !== this.sampledTimeline) this.samples.clear();
    this.sampledTimeline = this.lineage?.timeline;
    const isPrimary = this.election.kind === 'found' && this.election.primary === node;
    if (isPrimary && sentAt !== undefined && node.position) this.samples.add({ at: sentAt, lsn: node.position.lsn });

    for (const [replica, state] of this.replicas) {
      const replayed = this.follows(replica) ? replica.position?.lsn : undefined;
      state.freshAsOf = replayed === undefined ? -Infinity : this.samples.freshAsOf(replayed);
      if (replica.liveness !== 'up' || replica.error) state.rotation.fail();
      // The replica may switch to the new timeline at any moment.
      if (replica.identity && replica.identity.timeline !== this.lineage?.timeline) replica.doubtIdentity();
    }
    this.emit('update', node);
  }

  /** A lineage that was guessed without the first node is dropped if that node, once it answers, does not match it. */
  private settledLineage(): Lineage | undefined {
    const first = this.nodes[0]?.identity;
    if (!first || this.firstHasAnswered) return this.lineage;
    this.firstHasAnswered = true;
    return belongs(first, this.lineage) ? this.lineage : undefined;
  }

  /** Probes replicas between rounds too: until a promotion is noticed, an old primary that answers gets the traffic. */
  private lookForPromotion(): void {
    for (const node of this.nodes)
      if (node.liveness === 'up' && node.identity?.role === 'replica') void node.probe(-Infinity);
  }

  private probeAll(): void {
    const startedAt = performance.now();
    const primary = this.primary;
    // Replicas go second, so that on a quiet shard they have replayed the very sample that they are measured by.
    const sampled = primary && within(this.intervalMs / 2, this.probeInRound(primary, startedAt), true);
    void Promise.resolve(sampled).then(() => {
      if (primary) this.flushIfStuck(primary);
      for (const node of this.nodes) if (node !== primary) void this.probeInRound(node, startedAt);
    });
  }

  private async probeInRound(node: NodeMonitor, startedAt: number): Promise<void> {
    if (this.inRound.has(node)) return;
    this.inRound.add(node);
    await node.probe(startedAt);
    this.inRound.delete(node);
    node.record(node.liveness === 'up');
    if (!this.follows(node)) return;
    const state = this.replicas.get(node);
    state?.rotation.observe(performance.now() - state.freshAsOf, this.lagLimitMs);
    this.emit('update', node);
  }

  private flushIfStuck(primary: NodeMonitor): void {
    const { position } = primary;
    if (!position || this.nodes.length === 1) return;
    if (this.unflushed !== undefined && position.flushed < this.unflushed) primary.requestFlush();
    this.unflushed = position.lsn;
  }
}
