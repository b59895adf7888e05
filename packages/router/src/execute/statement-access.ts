import type { ShardName } from '@pgyard/shard-map';
import { followMap, sourceToJoinFirst } from '../fence/spanning';
import type { Connection } from '../nodes/connection';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import type { Lease } from '../session/lease';
import type { Session } from '../session/session';
import type { Job } from './job';
import type { ShardAccess } from './shard-access';

/** The connections of one attempt at one statement. */
export class StatementAccess implements ShardAccess {
  readonly leases: Lease[] = [];
  private readonly asked = new Map<ShardName, Promise<Lease>>();
  /** The transaction is joining the source of a move, which this statement may not use itself. */
  private joiningSource: Promise<Lease> | undefined;

  constructor(
    readonly session: Session,
    readonly job: Job,
    /** Replicas not to use. */
    readonly avoid: Set<Node>,
  ) {}

  get home(): ShardName {
    return this.session.router.topology.home.name;
  }

  get inTransaction(): boolean {
    return this.session.transaction !== undefined;
  }

  async connection(shard: ShardName): Promise<Connection> {
    return (await this.lease(shard)).connection;
  }

  lease(name: ShardName): Promise<Lease> {
    let lease = this.asked.get(name);
    if (!lease) this.asked.set(name, (lease = this.acquire(name)));
    return lease;
  }

  /** Whether a connection may still arrive, which nobody would then give back. */
  get isWaiting(): boolean {
    return this.asked.size > this.leases.length;
  }

  async settled(): Promise<void> {
    await Promise.allSettled(this.asked.values());
  }

  private async acquire(name: ShardName): Promise<Lease> {
    const { topology, resolver } = this.session.router;
    const shard = topology.shard(name);
    if (resolver.owes(shard)) await resolver.settle(shard, this.job.request.arrivedAt);
    const { session, job } = this;
    const source = session.transaction && sourceToJoinFirst(session, job, shard);
    if (source !== undefined) this.joiningSource = this.asked.get(source) ?? this.choose(topology.shard(source));
    if (this.joiningSource) await this.joiningSource;
    let lease = await this.choose(shard);
    const map = job.basis?.staysHome && shard.isHome && !session.transaction ? undefined : job.basis?.map;
    if (map && !topology.fence.passes(lease, map.version)) {
      lease = await session.leases.admit(lease, map.version, ({ node }) => (this.avoid.add(node), this.choose(shard)));
    }
    this.leases.push(lease);
    session.trace?.routed(this, lease);
    if (map && (lease.connection.stamp?.checkedFor ?? Infinity) < map.version) await followMap(session, map, lease);
    if (this.job.request.state === 'abandoned') throw new Error('Query read timeout');
    return lease;
  }

  private choose(shard: Shard): Promise<Lease> {
    const { session, job } = this;
    const { request, route, role } = job;
    if (session.transaction)
      return session.transaction.lease(shard, job, () => session.requirement(shard, route, request));
    const primaryWillDo = role.role === 'either' && (shard.primary !== undefined || !shard.monitor.isSettled);
    if (role.role === 'primary' || primaryWillDo) return session.leases.primary(shard, request.arrivedAt);
    return session.leases.reader(shard, session.requirement(shard, route, request), this.avoid, request.arrivedAt);
  }
}
