import { freshReplica, knownFreshReplica } from '../../cluster/freshness/choose-replica';
import { Lease } from '../../cluster/nodes/lease';
import type { Node } from '../../cluster/nodes/node';
import type { Shard } from '../../cluster/nodes/shard';
import type { Answer } from '../../session/request';
import type { Attempt } from '../attempt/attempt';
import type { StatementStats } from '../prepared/statement-stats';
import { QueryPipeline } from './query-pipeline';
import { NO_EVENTS, SpareConnections } from './spare-connections';

/** A node gets another pipeline when each of its pipelines has this many reads in flight. */
const DEPTH = 16;
const NO_NODES: ReadonlySet<Node> = new Set();

/** Sends quick autocommit reads down shared connections. */
export class Multiplexer {
  private readonly pipelines = new WeakMap<Node, QueryPipeline[]>();
  private readonly spares = new SpareConnections();

  /** Undefined, at once or later, if the read must be left to the general sender. */
  read(attempt: Attempt): Promise<Answer> | undefined {
    const { session, job, topology, stats } = attempt;
    const { plan, effects, role, route, request } = job;
    const isPlainRead = effects.need === 'replica' && effects.settings.length === 0 && !session.leases.isPinned;
    if (!stats || !isPlainRead || stats.sharesFrom > request.arrivedAt || topology.map?.document.move) return undefined;
    const shard = plan.kind === 'single' ? topology.shards.get(plan.shard) : topology.home;
    if (!shard || attempt.mustSettle(shard)) return undefined;
    if (role.role === 'primary' || shard.nodes.length === 1) return this.send(attempt, stats, shard, shard.primary);

    const requirement = session.requirement(shard, route, request);
    const replica = knownFreshReplica(shard, requirement, NO_NODES);
    if (replica) return this.send(attempt, stats, shard, replica);
    return freshReplica(shard, requirement, NO_NODES).then((node) => this.send(attempt, stats, shard, node));
  }

  private send(
    attempt: Attempt,
    stats: StatementStats,
    shard: Shard,
    node: Node | undefined,
  ): Promise<Answer> | undefined {
    const { session, job } = attempt;
    const pipeline = node && this.pipelineTo(node, shard, attempt);
    const isGateways = session.outlet !== undefined;
    if (!pipeline && isGateways && node === shard.primary) this.spares.prepare(shard, attempt);
    if (!pipeline) return undefined;
    const sent = pipeline.send(job.request, session.types, stats, isGateways);
    const answer = session.trace?.pipelined(job, pipeline.lease, sent) ?? sent;
    // A router that froze meanwhile may have missed a whole move.
    return job.basis ? answer.then((result) => (attempt.doubtsAnswer(pipeline.lease) ? undefined : result)) : answer;
  }

  private pipelineTo(node: Node, shard: Shard, { session, job, topology }: Attempt): QueryPipeline | undefined {
    const { leases, schema } = session;
    const map = job.basis?.map;
    const oids = shard.isHome ? undefined : schema.shared.oids.peek(shard);
    // Whoever waits for a connection gets one as the pipelines run empty.
    if (node.pool.waiting > 0 || (!shard.isHome && !oids)) return undefined;
    let pipelines = this.pipelines.get(node);
    if (!pipelines) this.pipelines.set(node, (pipelines = []));
    const suits = (lease: Lease): boolean =>
      lease.connection.settings.key === leases.settings.key && (!map || topology.fence.passes(lease, map.version));
    const open = pipelines.find(
      (pipeline) => pipeline.isOpen && pipeline.depth < DEPTH && pipeline.map === map && suits(pipeline.lease),
    );
    if (open) return open;

    let pipeline: QueryPipeline | undefined = undefined;
    const lost = (): void => {
      void node.reportFailure();
      pipeline?.abandon();
    };
    const lease = new Lease(shard, node, node !== shard.primary, {
      ...NO_EVENTS,
      lost,
      notice: () => pipeline?.noticed(),
    });
    const connection = node.pool.takeIdle(leases.settings, lease);
    if (!connection) return undefined;
    lease.connection = connection;
    if (connection.isPooled || connection.backendPid === undefined || connection.aside || !suits(lease))
      return void node.pool.give(connection);
    const list = pipelines;
    list.push((pipeline = new QueryPipeline(lease, map, oids, (ended) => list.splice(list.indexOf(ended), 1))));
    return pipeline;
  }
}
