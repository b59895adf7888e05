import { YardError } from '@pgyard/errors';
import {
  ExtraParameter,
  finisherAmong,
  highest,
  isLossy,
  OUTPUT_SETTINGS_SQL,
  restoringSettings,
  withExactOutput,
  type FinishStrategy,
  type Gather,
  type OutputSettings,
  type OwnedOnly,
  type ScatterPlan,
  type ScatterRead,
} from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { Options } from '../../config/options';
import { prepareValue } from '../../driver/exchange';
import type { BoundStatement, RawRow, Reply, RowWatcher, Wire } from '../../driver/wire';
import type { ShardAccess } from '../attempt/shard-access';
import {
  describeColumns,
  describeRead,
  isAsDescribed,
  schemaChanged,
  typesOn,
  type Description,
  type ShippedColumn,
} from './description';
import { FanOut } from './fan-out';
import { sizeOf } from './feed';
import type { FinishingBody } from './finishing-sql';
import { localWatcher } from './local-limit';

const [INFERRED, INT8, TEXT, TIMESTAMPTZ] = [0, 20, 25, 1184];
/** In a transaction, where a statement cannot be cancelled without harm, rows are gathered this many at a time. */
const TRANSACTION_BATCH_ROWS = 10_000;

export interface ScatterRequest {
  /** The caller's own JavaScript values. */
  readonly values: readonly unknown[];
  readonly types: pg.CustomTypesConfig;
  readonly rowMode?: 'array' | undefined;
  readonly binary?: boolean | undefined;
  /** Bytes are counted as the length of each value's text. */
  readonly limits: Options['gatherLimit'];
  /** Leave out shards that cannot be reached, rather than fail. */
  readonly partial: boolean;
  /** Rows are fetched as they are read, and those that only pass through do not count against the limits. */
  readonly streaming: boolean;
  /** A server will read its rows back, and the settings would print them inexactly. */
  readonly exact?: boolean;
  readonly ownedOnly?: OwnedOnly | undefined;
  /** Hears of each shard's rows, where they have the columns of the answer. */
  readonly onRows?: ((shard: string, rows: readonly RawRow[]) => void) | undefined;
  /** For EXPLAIN: receives each statement. A dry run sends none, and goes on as if they gave no rows. */
  readonly explained?: { readonly steps: SentStep[]; readonly isDry: boolean };
}

export const FINISH = 'finish';

export interface SentStep {
  /** That of its gather, or `FINISH`. */
  readonly name: string;
  readonly shard: ShardName;
  readonly statement: BoundStatement;
}

/** What servers have said about one statement. It goes when the statement's analysis does. */
interface Known {
  readonly description: Description;
  readonly fields: Map<Gather, readonly pg.FieldDef[]>;
  readonly columns: Map<Gather, readonly ShippedColumn[]>;
  /** For each strategy, by the joins that it puts off. */
  readonly bodies: Map<FinishStrategy, Map<string, FinishingBody>>;
  /** The gathers of the finishing server that had too many rows when they last ran. */
  readonly oversized: Set<Gather>;
}

const knownByRead = new WeakMap<ScatterRead, Known>();

interface Extras {
  readonly limit?: number | undefined;
  /** The texts of arrays. */
  readonly keys?: readonly (string | undefined)[] | undefined;
}

export interface ServerSession extends OutputSettings {
  readonly transactionTime: string;
  readonly statementTime: string;
  /** Under these settings some values do not print so that they can be read back. */
  readonly lossy: boolean;
  /** False under `array_nulls = off`. */
  readonly readsArrayNulls: boolean;
}

/** One execution of a scatter plan: its connections, its parameters and how much it has gathered. */
export class ScatterRun {
  readonly fanOut: FanOut;
  readonly binary: boolean;
  known!: Known;
  /** Of the statement that ran last. Planning can give a column a type modifier that describing does not. */
  lastFields: readonly pg.FieldDef[] = [];
  private readonly values: readonly (string | Buffer | null)[];
  private session: Promise<ServerSession> | undefined;
  /** `known` is from an earlier run. */
  private remembered = false;
  private transactionTime: string | undefined;
  private differing: ShardName | undefined;
  private gatheredRows = 0;
  private gatheredBytes = 0;

  constructor(
    readonly plan: ScatterPlan,
    readonly request: ScatterRequest,
    readonly access: ShardAccess,
  ) {
    // A shard's part of a transaction cannot be left out.
    this.fanOut = new FanOut(access, request.partial && !access.inTransaction);
    this.values = request.values.map((value) => prepareValue(value));
    // pg asks for binary results only in the extended protocol.
    this.binary = !!request.binary && this.values.length > 0;
  }

  /** The server that describes, ranks and finishes. */
  get finisher(): Wire {
    const { shards, read } = this.plan;
    const { home } = this.access;
    return this.fanOut.first(read.needsHome ? [home] : [finisherAmong(shards, home), ...shards]);
  }

  async start(): Promise<void> {
    const { read, shards } = this.plan;
    const { home } = this.access;
    const known = knownByRead.get(read);
    await this.fanOut.connect(known ? shards : [home, ...shards]);
    if (read.usesClock) this.transactionTime = await this.access.transactionTime();
    this.remembered = known !== undefined;
    this.known = known ?? (await this.describe());
    if (this.values.length !== this.known.description.parameterTypes.length) {
      // The server refuses this, in its own words.
      await this.finisher.run({ sql: read.text, values: this.values });
      throw this.changed(this.finisher.shard);
    }
  }

  /** Settings are the same on every connection. */
  readSession(): Promise<ServerSession> {
    this.session ??= this.fanOut
      .first([this.access.home, ...this.plan.shards])
      .run({
        sql: `SELECT pg_catalog.to_json(pg_catalog.now()), pg_catalog.to_json(pg_catalog.statement_timestamp()),
          ${OUTPUT_SETTINGS_SQL}, pg_catalog.current_setting('array_nulls')`,
      })
      .then(({ rows }) => {
        const [now, statement, floatDigits, dateStyle, arrayNulls] = rows[0] as [
          string,
          string,
          string,
          string,
          string,
        ];
        const lossy = isLossy({ floatDigits, dateStyle });
        return {
          transactionTime: this.transactionTime ?? now.slice(1, -1),
          statementTime: statement.slice(1, -1),
          floatDigits,
          dateStyle,
          lossy,
          readsArrayNulls: arrayNulls === 'on',
        };
      });
    return this.session;
  }

  /** Generated SQL with its parameters. Those that it does not use are sent as NULL. */
  async bind(wire: Wire, sql: string, used: ReadonlySet<number>, extras: Extras = {}): Promise<BoundStatement> {
    const { limit, keys = [] } = extras;
    if (used.size === 0) return { sql };
    const own = this.known.description.parameterTypes.length;
    const clock = used.has(own + ExtraParameter.transactionTime) || used.has(own + ExtraParameter.statementTime);
    const session = clock ? await this.readSession() : undefined;
    const allTypes = [...this.known.description.parameterTypes, TIMESTAMPTZ, TIMESTAMPTZ, INT8];
    const allValues = [
      ...this.values,
      session?.transactionTime ?? null,
      session?.statementTime ?? null,
      limit !== undefined && Number.isSafeInteger(limit) ? String(limit) : null,
      ...keys,
    ];
    const isUsed = Array.from({ length: highest(used) }, (_value, index) => used.has(index + 1));
    const types = isUsed.map((wanted, index) => (wanted ? (allTypes[index] ?? INFERRED) : TEXT));
    const values = isUsed.map((wanted, index) => (wanted ? (allValues[index] ?? null) : null));
    return { sql, types: await typesOn(wire, types), values };
  }

  /** `taken` rows of its limit have come from other shards. */
  bindGather(wire: Wire, gather: Gather, taken = 0, keys?: Extras['keys']): Promise<BoundStatement> {
    const window = gather.window?.(this.request.values);
    return this.bind(wire, this.request.ownedOnly?.(gather.sql, wire.shard) ?? gather.sql, gather.parameters, {
      limit: window && window.limit + window.offset - taken,
      keys,
    });
  }

  async fieldsOf(gather: Gather): Promise<readonly pg.FieldDef[]> {
    const { fields, description } = this.known;
    if (gather.unchanged) return description.fields;
    const { finisher } = this;
    const found = fields.get(gather) ?? (await finisher.describe(await this.bindGather(finisher, gather))).fields;
    fields.set(gather, found);
    return found;
  }

  async columnsOf(gather: Gather): Promise<readonly ShippedColumn[]> {
    let columns = this.known.columns.get(gather);
    if (!columns) {
      const { finisher } = this;
      const statement = await this.bindGather(finisher, gather);
      // Described afresh, because the OIDs must be this server's own.
      const { fields } = await finisher.describe(statement);
      columns = await describeColumns(finisher, statement, fields, this.plan.read.seesDomains);
      this.known.columns.set(gather, columns);
    }
    return columns;
  }

  /** The reachable shards that a gather needs, in the order in which they were connected. */
  wiresFor(gather: Gather): Wire[] {
    return gather.shards ? this.fanOut.reachable([...gather.shards(this.request.values)].sort()) : [this.finisher];
  }

  /** Whether to send a step. It is noted if the statement is being explained. */
  sends(name: string, { shard }: Wire, statement: BoundStatement): boolean {
    this.request.explained?.steps.push({ name, shard, statement });
    return !this.request.explained?.isDry;
  }

  /** All the rows of a gather's statement, counted against the limits. */
  async gatherRows(
    wire: Wire,
    { name, shards }: Gather,
    statement: BoundStatement,
    described: readonly pg.FieldDef[],
  ): Promise<RawRow[]> {
    if (!this.sends(name, wire, statement)) return [];
    const watch = shards ? this.count : localWatcher();
    // Only a statement that is run to its end in one go can use parallel workers.
    let reply = await (this.access.inTransaction
      ? wire.open(statement, TRANSACTION_BATCH_ROWS, watch)
      : wire.run(statement, watch));
    this.check(wire, reply, described);
    const batches = [reply.rows];
    while (!reply.done) {
      reply = await wire.fetch(TRANSACTION_BATCH_ROWS, watch);
      batches.push(reply.rows);
    }
    return batches.length > 1 ? batches.flat() : reply.rows;
  }

  /** Reads all of a statement's rows, printed so that a server can read them back whatever the settings are. */
  async exactly<T>(wire: Wire, statement: BoundStatement, read: (exact: BoundStatement) => Promise<T>): Promise<T> {
    const exact = { ...statement, sql: withExactOutput(statement.sql) };
    if (!this.access.inTransaction) return read(exact);
    const restoring = (wire.beforeClosing = restoringSettings(await this.readSession()));
    const rows = await read(exact);
    await wire.run(restoring);
    wire.beforeClosing = undefined;
    return rows;
  }

  check(wire: Wire, { fields }: Reply, described: readonly pg.FieldDef[]): void {
    // A modifier that has changed since would round or cut the values when they are cast back.
    const sameModifiers = described.every(
      ({ dataTypeModifier }, index) => dataTypeModifier === -1 || dataTypeModifier === fields[index]?.dataTypeModifier,
    );
    const sameNames = described.every(({ name }, index) => name === fields[index]?.name);
    if (!isAsDescribed(fields, described) || !sameModifiers || !sameNames) this.differing ??= wire.shard;
    this.lastFields = fields;
  }

  /** Throws if `check` has found fault. Call it once no request is under way, so that the run can start over. */
  assertAsDescribed(): void {
    if (this.differing !== undefined) throw this.changed(this.differing);
  }

  /** Whether another try may get past this error: with the statement described afresh, or without a shard that is down. */
  async recoverFrom(error: unknown): Promise<boolean> {
    const stale = this.remembered && error instanceof YardError && error.code === 'PGYARD_SCHEMA_CHANGED';
    if (!stale && !this.fanOut.leaveOutCulprit(error)) return false;
    this.session = this.differing = undefined;
    this.resetCount();
    if (stale) {
      this.remembered = false;
      this.known = await this.describe();
    }
    return true;
  }

  /** The rows gathered so far have been dropped. */
  resetCount(): void {
    this.gatheredRows = this.gatheredBytes = 0;
  }

  changed(shard: ShardName): YardError {
    knownByRead.delete(this.plan.read);
    return schemaChanged(shard);
  }

  private readonly count: RowWatcher = (row) => {
    const { maxRows, maxBytes } = this.request.limits;
    this.gatheredRows += 1;
    this.gatheredBytes += sizeOf(row);
    if (this.gatheredRows <= maxRows && this.gatheredBytes <= maxBytes) return;
    throw new YardError(
      'PGYARD_GATHER_LIMIT',
      `this SELECT would gather more than ${this.gatheredRows > maxRows ? `${maxRows} rows` : `${maxBytes} bytes`} from the shards.`,
      `filter on the shard key${this.plan.tier === 1 ? ', read it through a cursor' : ', join on it'} or raise the pool option gatherLimit (docs/queries.md#limits).`,
    );
  };

  private async describe(): Promise<Known> {
    const { home } = this.access;
    for (;;) {
      const wire = this.fanOut.first([home, ...this.plan.shards]);
      const description = await this.fanOut.unlessDown(wire, describeRead(wire, this.plan.read));
      if (!description) continue;
      const known: Known = {
        description,
        fields: new Map(),
        columns: new Map(),
        bodies: new Map(),
        oversized: new Set(),
      };
      // The OIDs that callers see are always the home shard's, unless that is down.
      if (wire.shard === home) knownByRead.set(this.plan.read, known);
      return known;
    }
  }
}
