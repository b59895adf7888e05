import type { BreakerState, Role } from '@pgyard/replica-health/internal';
import type { ShardMap } from '@pgyard/shard-map';
import type { Topology } from '../map/topology';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import type { PoolEvents } from './events';
import type { Listeners } from './listeners';

interface NodeState {
  /** The last that it was known to have. */
  role: Role | undefined;
  healthy: boolean;
  breaker: BreakerState;
  lagging: boolean;
}

/** Turns what the probes and the catalog say into events, one for each change. */
export class TopologyWatch {
  private readonly states = new WeakMap<Node, NodeState>();
  private readonly watched = new WeakSet<Shard>();
  private version: number | null = null;

  constructor(
    private readonly topology: Topology,
    private readonly listeners: Listeners,
  ) {
    this.watchShards();
  }

  mapChanged({ version, shards, document: { move } }: ShardMap): void {
    this.watchShards();
    this.emit('map', {
      at: Date.now(),
      version,
      previousVersion: this.version,
      shards: shards.map(({ name }) => name),
      move: move ? { from: move.from, to: move.to, phase: move.phase } : null,
    });
    this.version = version;
  }

  private watchShards(): void {
    for (const shard of this.topology.shards.values()) {
      if (this.watched.has(shard)) continue;
      this.watched.add(shard);
      shard.monitor.on('update', () => {
        for (const node of shard.nodes) this.compare(shard, node);
      });
    }
  }

  private compare(shard: Shard, node: Node): void {
    let was = this.states.get(node);
    if (!was) this.states.set(node, (was = { role: undefined, healthy: true, breaker: 'closed', lagging: false }));
    const { liveness, identity, breakerState: breaker } = node.monitor;
    const healthy = liveness === 'up' || liveness === 'unknown';
    const role = identity?.role ?? was.role;
    // A lagging replica that then goes down has not recovered.
    const isBack = role === 'primary' || shard.monitor.takesReads(node.monitor);
    const lagging = !isBack && (was.lagging || shard.monitor.takesReads(node.monitor, Infinity));
    if (healthy === was.healthy && role === was.role && breaker === was.breaker && lagging === was.lagging) return;

    this.states.set(node, { role, healthy, breaker, lagging });
    const place = { at: Date.now(), shard: shard.name, node: node.name };
    if (healthy !== was.healthy) this.emit('health', { ...place, healthy });
    if (role && was.role && role !== was.role) this.emit('role', { ...place, from: was.role, to: role });
    if (breaker !== was.breaker) this.emit('breaker', { ...place, from: was.breaker, to: breaker });
    if (lagging === was.lagging) return;
    const { lagMs = null, lagBytes = null } = shard.monitor.status().find(({ name }) => name === node.name) ?? {};
    this.emit('lag', { ...place, lagging, lagMs, lagBytes });
  }

  // Afterwards, so that a listener which calls the pool does not find it in the middle of the change.
  private emit<Name extends keyof PoolEvents>(name: Name, event: PoolEvents[Name]): void {
    if (this.listeners.hears(name)) queueMicrotask(() => this.listeners.tell(name, event));
  }
}
