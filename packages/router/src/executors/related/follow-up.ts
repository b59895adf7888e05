import { NO_ROUTE, overlayRoute, type Route, type SchemaSnapshot, type SqlBuilder } from '@pgyard/planner';
import type { ShardMap } from '@pgyard/shard-map';
import type { Topology } from '../../cluster/map/topology';
import { TEXT_ROWS, type TextRows } from '../../driver/connection';
import type { Request } from '../../session/request';
import type { Session } from '../../session/session';
import type { Runner } from '../attempt/runner';

/** Whatever the caller's own route was, these must see every row. */
const EVERY_ROW = overlayRoute(NO_ROUTE, { target: 'primary', partial: false, scatter: true });

/** Runs statements of ours for one of the caller's, as that client. Each is planned like any other. */
export class FollowUp {
  constructor(
    readonly session: Session,
    readonly topology: Topology,
    readonly request: Request,
    private readonly runner: Runner,
  ) {}

  get map(): ShardMap {
    return this.topology.map as ShardMap;
  }

  async run({ text, values }: SqlBuilder, route: Route = NO_ROUTE): Promise<TextRows> {
    const { ambient, arrivedAt } = this.request;
    const result = await this.runner.run(this.session, {
      ...{ text, values, options: TEXT_ROWS, submittable: undefined, state: 'waiting', arrivedAt },
      route: overlayRoute(EVERY_ROW, route),
      ambient: { ...ambient, route: NO_ROUTE },
      ignoresTransactionRoute: true,
    });
    return (result?.rows ?? []) as TextRows;
  }

  /** It changes nothing, so the caller's statement may still be planned again after it. */
  async read(select: SqlBuilder, route?: Route): Promise<TextRows> {
    const { sends } = this.session;
    const rows = await this.run(select, route);
    this.session.sends = sends;
    return rows;
  }

  schemaOf(names: readonly string[]): Promise<SchemaSnapshot> {
    return this.session.schema.snapshot(names);
  }
}
