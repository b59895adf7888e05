import { loadParser } from '@pgyard/planner';
import { Resolver } from '../commit/resolver';
import { RetryBudget } from '../execute/retry-budget';
import { IdBlocks } from '../execute/write/id-blocks';
import { WriteMarks } from '../freshness/write-marks';
import { Multiplexer } from '../multiplex/multiplexer';
import { askAgainIfLost } from '../nodes/control';
import { Topology } from '../nodes/topology';
import type { Audience } from '../observe/audience';
import { StatementTrace } from '../observe/statement-trace';
import { TopologyWatch } from '../observe/topology-watch';
import { PlanCache, type SchemaView } from '../pipeline/plan-cache';
import { NO_SEARCH_PATH, SharedSchema } from '../schema/shared-schema';
import type { Request } from '../session/request';
import type { Options } from './options';

/** What all the clients of one pool share. */
export class Router {
  readonly topology: Topology;
  readonly schema: SharedSchema;
  readonly planner: PlanCache;
  readonly resolver: Resolver;
  readonly ids: IdBlocks;
  readonly multiplexer = new Multiplexer();
  readonly writes = new WriteMarks();
  readonly retries = new RetryBudget();
  /** The parser is loaded and the map, if there is one, has been read. */
  isReady = false;

  constructor(
    readonly options: Options,
    /** An idle connection to a primary has failed, which pg.Pool would report. */
    onIdleError: (error: Error) => void,
    private readonly audience: Audience,
  ) {
    this.topology = new Topology(options, (error, node) => {
      if (node.monitor.identity?.role === 'primary') onIdleError(error);
    });
    const watch = new TopologyWatch(this.topology, audience);
    this.topology.onMap = (map) => watch.mapChanged(map);
    this.schema = new SharedSchema(this.topology.home, () => {
      this.forgetSchema();
      // A replica must have the change too, before it is sent what was planned on it.
      for (const shard of this.topology.shards.values()) shard.changedAt = performance.now();
    });
    this.planner = new PlanCache(options, this.topology, this.schema);
    const { home } = this.topology;
    this.ids = new IdBlocks((text, values) =>
      askAgainIfLost(home, () => home.waitForPrimary(performance.now()), text, values),
    );
    this.resolver = new Resolver(this.topology);
    if (options.sharding) this.resolver.start();
  }

  async prepare(arrivedAt: number): Promise<void> {
    await Promise.all([loadParser(), this.topology.loadMap(arrivedAt)]);
    if (!this.isReady) await this.schema.news?.listen();
    this.isReady = true;
  }

  /** Undefined while nobody listens. */
  trace(request: Request): StatementTrace | undefined {
    return StatementTrace.start(this.audience, this.options, request);
  }

  /** The schema as a new client sees it, if that is known. */
  defaultView(): SchemaView | undefined {
    const path = this.options.sharding ? this.schema.searchPath : NO_SEARCH_PATH;
    return path && { cache: this.schema.cache, path };
  }

  /** Fails as pg.Pool's `connect` would, if there is no node to talk to at all. */
  async checkReachable(): Promise<void> {
    const { home } = this.topology;
    await home.monitor.settled;
    // The last probe may be from before the server came up.
    if (home.unreachable()) await home.nodes[0]?.probe();
    const error = home.unreachable();
    if (error) throw error;
  }

  /** After DDL through this pool, which may also have restarted sequences. */
  forgetSchema(): void {
    this.schema.forget();
    this.ids.forget();
  }

  close(): Promise<void> {
    this.resolver.stop();
    void this.schema.news?.stop();
    return this.topology.close(new Error('Cannot use a pool after calling end on the pool'));
  }
}
