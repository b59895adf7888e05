import { YardError } from '@pgyard/errors';
import {
  FIRST_USER_OID,
  NO_SEQUENCES,
  walk,
  type Part,
  type PartsPlan,
  type SqlBuilder,
  type WritePlan,
} from '@pgyard/planner';
import type pg from 'pg';
import type { Topology } from '../../cluster/map/topology';
import { TEXT_ROWS, type TextRows } from '../../driver/connection';
import { unnamed } from '../../driver/query-options';
import { Wire } from '../../driver/wire';
import type { Job } from '../../session/job';
import { NewIds } from '../../session/new-ids';
import type { Session } from '../../session/session';
import { lossySettings, readRows, readText, type TextResult } from '../attempt/read-text';
import type { Runner } from '../attempt/runner';
import { controlOf, type Control } from '../attempt/undone-on';
import { FollowUp } from '../related/follow-up';

export type Parts = Omit<PartsPlan, 'kind' | 'reason'>;

/** Rows as text, with each column's name and the SQL for its type. */
export interface TypedRows {
  readonly rows: TextRows;
  readonly names: readonly string[];
  readonly types: readonly string[];
}

const TYPE_NAMES_SQL = 'select pg_catalog.format_type(type, -1) from pg_catalog.unnest($1::pg_catalog.oid[]) type';

/** One run of a write that the router takes apart. */
export class WriteRun {
  readonly newIds = new NewIds();
  readonly control: Control;
  rowKey: Job['rowKey'];

  constructor(
    readonly session: Session,
    readonly job: Job,
    readonly plan: WritePlan,
    readonly topology: Topology,
    private readonly runner: Runner,
  ) {
    this.control = controlOf(session, job, runner);
  }

  get followUp(): FollowUp {
    return new FollowUp(this.session, this.topology, this.job.request, this.runner);
  }

  get values(): readonly unknown[] {
    return this.job.request.values ?? [];
  }

  /** Runs a statement of ours as the caller's, on primaries, to get values that a shard will read back. */
  read(select: SqlBuilder): Promise<TextResult> {
    return readText(this.session, this.job, this.runner, select);
  }

  async readTyped(select: SqlBuilder): Promise<TypedRows> {
    const { rows, fields } = await this.read(select);
    const oids = fields.map(({ dataTypeID }) => dataTypeID);
    return { rows, names: fields.map(({ name }) => name), types: await this.typeNames(oids) };
  }

  /** Like `read`, for rows that go to the caller, and so are printed as the caller's would be. */
  readAsCaller({ text, values }: SqlBuilder): Promise<TextResult> {
    const options = { ...TEXT_ROWS, binary: this.values.length > 0 && this.job.request.options?.binary };
    return readRows(this.session, this.job, this.runner, { text, values, options });
  }

  /** Sends shards SQL of ours that changes no row, as it is, and gives all their rows. */
  async ask(parts: readonly Part[], inTurn: boolean): Promise<TextRows> {
    const { job } = this;
    const result = await this.runner.runJob(this.session, {
      ...job,
      ...{ clock: undefined, claims: undefined, sightings: undefined },
      effects: { ...job.effects, writes: false, settings: [], sequences: NO_SEQUENCES },
      request: { ...job.request, options: TEXT_ROWS, exactDespite: undefined, ownedOnly: undefined },
      plan: { kind: 'parts', reason: job.plan.reason, parts, inTurn, numbered: false, reference: undefined },
    });
    return (result?.rows ?? []) as TextRows;
  }

  /** Does what `check` does, and gives the SQL for the type of each parameter that the statement uses twice. */
  async typesOfRepeatedParameters(): Promise<Map<number, string>> {
    const uses = new Map<number, number>();
    walk(this.job.statement.parsed?.tree, {
      ParamRef: ({ number = 0 }) => uses.set(number, (uses.get(number) ?? 0) + 1),
    });
    const repeated = [...uses].flatMap(([number, count]) => (count > 1 ? [number] : []));
    if (repeated.length === 0) return this.check().then(() => new Map<number, string>());
    const { parameterTypes } = await this.session.schema.onHome(async (connection) => {
      const wire = new Wire(this.session.home.name, connection, () => undefined);
      return wire.describe({ sql: this.job.request.text }).finally(() => wire.close());
    });
    const types = await this.typeNames(repeated.map((number) => parameterTypes[number - 1] ?? 0));
    return new Map(repeated.map((number, at) => [number, types[at] ?? 'text']));
  }

  /** Runs another statement in the place of the caller's, for the caller's result. */
  async instead({ text, values }: SqlBuilder): Promise<pg.QueryResult> {
    const { request, route } = this.job;
    const other = { ...request, text, values, options: unnamed(request.options), route };
    return (await this.runner.run(this.session, other)) as pg.QueryResult;
  }

  /** Has the home shard check the caller's own statement, since what we make of it is more lenient about types. */
  async check(): Promise<void> {
    await this.session.schema.onHome((connection) => connection.parseOnly(this.job.request.text));
  }

  /** Like `send`, for rows that a shard will read back. */
  async take(plan: Parts): Promise<pg.QueryResult> {
    return this.send(plan, {
      ...this.job.request,
      options: TEXT_ROWS,
      exactDespite: await lossySettings(this.session),
    });
  }

  async send(plan: Parts, given = this.job.request): Promise<pg.QueryResult> {
    const { write } = this.plan;
    const hasIds = 'destination' in write && write.destination.isSharded;
    const job = { ...this.job, hasIds, newIds: this.newIds, rowKey: this.rowKey };
    const [only, another] = plan.parts;
    const request = { ...given, options: unnamed(given.options) };
    const result = await this.runner.runJob(
      this.session,
      only && !another && !plan.reference && !plan.numbered
        ? {
            ...job,
            request: { ...request, ...only },
            plan: { kind: 'single', shard: only.shard, reason: job.plan.reason },
          }
        : { ...job, request, plan: { ...plan, kind: 'parts', reason: job.plan.reason } },
    );
    return result as pg.QueryResult;
  }

  private async typeNames(oids: readonly number[]): Promise<string[]> {
    const hasOwnTypes = oids.some((oid) => oid >= FIRST_USER_OID);
    return (await this.session.schema.ask(TYPE_NAMES_SQL, [oids], hasOwnTypes)).map(([name]) => name ?? 'text');
  }
}

export function changedUnderway(what: string): YardError {
  return new YardError('PGYARD_SCHEMA_CHANGED', `${what} changed under this statement.`, 'run it again.');
}
