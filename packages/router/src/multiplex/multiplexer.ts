import type pg from 'pg';
import type { Job } from '../execute/job';
import { freshReplica, knownFreshReplica } from '../freshness/choose-replica';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import { Lease } from '../session/lease';
import type { Session } from '../session/session';
import { Pipe } from './pipe';
import type { Repeat } from './repeat';

/** A node gets another pipe when each of its pipes has this many reads in flight. */
const DEPTH = 16;
const NO_NODES: ReadonlySet<Node> = new Set();
const nothing = (): void => undefined;

/** Sends quick lone reads down shared connections. */
export class Multiplexer {
  private readonly pipes = new WeakMap<Node, Pipe[]>();

  /** Undefined, at once or later, if the read must be run in the ordinary way. */
  read(session: Session, job: Job, repeat: Repeat): Promise<pg.QueryResult | undefined> | undefined {
    const { topology, resolver } = session.router;
    const { plan, effects, role, route, request } = job;
    const isPlainRead = effects.need === 'replica' && effects.settings.length === 0 && !session.leases.isPinned;
    if (!isPlainRead || repeat.sharesFrom > request.arrivedAt || topology.map?.document.move) return undefined;
    const shard = plan.kind === 'single' ? topology.shards.get(plan.shard) : topology.home;
    if (!shard || resolver.owes(shard)) return undefined;
    if (role.role === 'primary' || shard.nodes.length === 1)
      return this.send(session, job, repeat, shard, shard.primary);

    const requirement = session.requirement(shard, route, request);
    const replica = knownFreshReplica(shard, requirement, NO_NODES);
    if (replica) return this.send(session, job, repeat, shard, replica);
    return freshReplica(shard, requirement, NO_NODES).then((node) => this.send(session, job, repeat, shard, node));
  }

  private send(
    session: Session,
    job: Job,
    repeat: Repeat,
    shard: Shard,
    node: Node | undefined,
  ): Promise<pg.QueryResult | undefined> | undefined {
    const { fence } = session.router.topology;
    const pipe = node && this.pipeTo(node, shard, session, job);
    if (!pipe) return undefined;
    const sent = pipe.send(job.request, session.types, repeat);
    const answer = session.trace?.piped(job, pipe.lease, sent) ?? sent;
    // A router that froze meanwhile may have missed a whole move.
    const version = job.basis?.map.version;
    if (version === undefined) return answer;
    return answer.then((result) => (fence.doubtsAnswer(pipe.lease, version) ? undefined : result));
  }

  private pipeTo(node: Node, shard: Shard, { router, leases }: Session, { basis }: Job): Pipe | undefined {
    const { topology, schema } = router;
    const map = basis?.map;
    const oids = shard.isHome ? undefined : schema.oids.peek(shard);
    // Whoever waits for a connection gets one as the pipes run empty.
    if (node.pool.waiting > 0 || (!shard.isHome && !oids)) return undefined;
    let pipes = this.pipes.get(node);
    if (!pipes) this.pipes.set(node, (pipes = []));
    const suits = (lease: Lease): boolean =>
      lease.connection.settings.key === leases.settings.key && (!map || topology.fence.passes(lease, map.version));
    const open = pipes.find((pipe) => pipe.isOpen && pipe.depth < DEPTH && pipe.map === map && suits(pipe.lease));
    if (open) return open;

    let pipe: Pipe | undefined = undefined;
    const lost = (): void => {
      void node.reportFailure();
      pipe?.abandon();
    };
    const lease = new Lease(shard, node, node !== shard.primary, { lost, notice: nothing, notification: nothing });
    const connection = node.pool.takeIdle(leases.settings, lease);
    if (!connection) return undefined;
    lease.connection = connection;
    if (connection.isPooled || connection.aside || !suits(lease)) return void node.pool.give(connection);
    const list = pipes;
    list.push((pipe = new Pipe(lease, map, oids, (ended) => list.splice(list.indexOf(ended), 1))));
    return pipe;
  }
}
