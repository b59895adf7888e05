import type pg from 'pg';
import { ClaimStore } from '../cluster/claims/claim-store';
import { ClaimUpkeep } from '../cluster/claims/claim-upkeep';
import { DriftWatch } from '../cluster/events/drift-watch';
import type { Listeners } from '../cluster/events/listeners';
import { TopologyWatch } from '../cluster/events/topology-watch';
import { WriteMarks } from '../cluster/freshness/write-marks';
import { Topology } from '../cluster/map/topology';
import { RowMemory } from '../cluster/rows/row-memory';
import { IdBlocks } from '../cluster/schema/id-blocks';
import { SharedSchema } from '../cluster/schema/shared-schema';
import { HeldNotifications } from '../commit/held-notifications';
import { Resolver } from '../commit/resolver';
import type { Options } from '../config/options';
import { Pipeline } from '../pipeline/pipeline';
import { PlanCache } from '../pipeline/plan-cache';
import type { Request } from '../session/request';
import { Session, type SessionEvents } from '../session/session';
import { StatementTrace } from '../session/statement-trace';

/** Puts together the parts that all the clients of one pool share. Each is given only what it needs of the others. */
export class Router {
  readonly topology: Topology;
  readonly schema: SharedSchema;
  readonly ids: IdBlocks;
  readonly rows = new RowMemory();
  /** How many statements its raw clients have under way. */
  rawStatements = 0;
  readonly plans: PlanCache;
  readonly resolver: Resolver;
  readonly notifications: HeldNotifications;
  readonly pipeline: Pipeline;
  private readonly upkeep: ClaimUpkeep;
  private readonly drift: DriftWatch;

  constructor(
    readonly options: Options,
    /** An idle connection to a primary has failed, which pg.Pool would report. */
    onIdleError: (error: Error) => void,
    private readonly listeners: Listeners,
    readonly writes = new WriteMarks(),
  ) {
    const topology = (this.topology = new Topology(options, (error, node) => {
      if (node.monitor.identity?.role === 'primary') onIdleError(error);
    }));
    const watch = new TopologyWatch(topology, listeners);
    this.drift = new DriftWatch(topology, listeners);
    topology.onMap = (map) => {
      watch.mapChanged(map);
      this.drift.start();
    };
    this.ids = new IdBlocks(topology.home);
    this.schema = new SharedSchema(topology, this.ids);
    this.plans = new PlanCache(options, topology, this.schema);
    this.resolver = new Resolver(topology);
    this.notifications = new HeldNotifications(topology, this.resolver);
    const store = new ClaimStore(topology);
    this.upkeep = new ClaimUpkeep(topology, store);
    this.pipeline = new Pipeline(
      { topology, resolver: this.resolver, store, upkeep: this.upkeep, holds: this.ids.holds },
      this.plans,
      this.ids,
      this.rows,
    );
    if (options.sharding) for (const { task } of [this.resolver, this.upkeep]) task.start();
  }

  openSession(types: pg.CustomTypesConfig, events: SessionEvents): Session {
    const { topology, schema, ids, writes, upkeep } = this;
    return new Session({ topology, schema, ids, writes, upkeep }, types, events);
  }

  /** Undefined while nobody listens. */
  trace(request: Request): StatementTrace | undefined {
    return StatementTrace.start(this.listeners, this.options, request);
  }

  async close(): Promise<void> {
    for (const { task } of [this.resolver, this.upkeep]) task.stop();
    this.drift.stop();
    this.notifications.stop();
    void this.schema.changes?.stop();
    await this.ids.holds.stop();
    await this.topology.close(new Error('Cannot use a pool after calling end on the pool'));
  }
}
