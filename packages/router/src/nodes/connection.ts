import { connect } from 'node:net';
import { asError, sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import pg from 'pg';
import type { ShardConnection } from '../execute/shard-access';
import type { Stamp } from '../fence/stamp';
import { millisecondsOf, Settings } from '../session/settings';
import { Exchange, type ExchangeCallback, type RowFormat, type Stored } from './exchange';
import type { NodeConfig } from './node-config';
import { OpeningExchange, type Opening } from './opening-exchange';

/** Whoever has a connection at the moment. */
export interface ConnectionOwner {
  lost(connection: Connection, error: Error): void;
  notice?(message: unknown): void;
  notification?(message: pg.Notification): void;
  /** The node has stopped answering probes, though it may yet come back. */
  suspect?: (() => void) | undefined;
}

/** The parts of pg's client that its types leave out. */
interface Driver extends pg.Client {
  _types: pg.CustomTypesConfig;
  processID: number | null;
  secretKey: number | null;
  readyForQuery: boolean;
  binary: boolean;
  pipeline: boolean;
  connection: pg.Connection & { parsedStatements: Record<string, string | undefined> };
  unref(): void;
}

interface ParameterStatus {
  readonly parameterName: string;
  readonly parameterValue: string;
}

export const AS_TEXT: pg.CustomTypesConfig = { getTypeParser: () => (text: string) => text };
export type TextRows = (string | null)[][];

const TEXT_ROWS: RowFormat = { rowMode: 'array', types: AS_TEXT };
const NO_RESULT = undefined as never;
const GOODBYE_MS = 1000;
const CANCEL_REQUEST_CODE = 80877102;
const connectionFailures = new WeakSet<object>();

/** Whether this error ended a connection, or kept one from opening, as opposed to failing one statement. */
export function isConnectionFailure(error: unknown): boolean {
  return typeof error === 'object' && error !== null && connectionFailures.has(error);
}

/** One connection to one node. It never keeps the process alive: the client that uses it does. */
export class Connection implements ShardConnection {
  readonly client: Driver;
  readonly openedAt = performance.now();
  owner: ConnectionOwner | undefined;
  settings = Settings.NONE;
  /** It holds state of its client's that cannot be moved. */
  pinned = false;
  reusable = true;
  /** Why it ended. */
  failure: Error | undefined;
  /** Known only with sharding or multiplex. Behind a pooler it changes from one transaction to the next. */
  backendPid: number | undefined;
  isPooled = false;
  /** What statement_timeout it began with. Known like `backendPid`. */
  timeoutMs = 0;
  /** The client that last ran something on it which may draw from a sequence. */
  drawnBy: object | undefined;
  stamp: Stamp | undefined;
  /** A statement from `runAside` that is still under way. */
  aside: Promise<void> | undefined;
  /** The server has reported the last statement, or a part of it, as done. */
  hasCompleted = false;
  uses = 0;
  idleSince = 0;
  /** May change a result's description before pg reads it. */
  translation: { apply(fields: pg.FieldDef[]): void } | undefined;
  /** Ends the wait for the statement in flight. */
  private wake: (() => void) | undefined;
  private isStandby = false;
  private isReadOnlyByDefault = false;

  constructor(
    config: NodeConfig,
    customClient: pg.PoolConfig['Client'],
    private readonly onEnd: (connection: Connection) => void,
  ) {
    const Client = (customClient as typeof pg.Client | undefined) ?? pg.Client;
    this.client = new Client(config.connection) as Driver;
    this.client.on('error', (error) => this.destroy(error));
    this.client.on('notice', (message) => this.owner?.notice?.(message));
    this.client.on('notification', (message) => this.owner?.notification?.(message));
    // Ahead of pg's listener, so that our books are right before any callback of the application runs.
    this.client.connection.prependListener('readyForQuery', () => this.settle());
    this.client.connection.prependListener('rowDescription', ({ fields }: pg.QueryResult) =>
      this.translation?.apply(fields),
    );
    this.client.connection.on('commandComplete', () => (this.hasCompleted = true));
    this.client.connection.on('parameterStatus', ({ parameterName, parameterValue }: ParameterStatus) => {
      if (parameterName === 'in_hot_standby') this.isStandby = parameterValue === 'on';
      if (parameterName === 'default_transaction_read_only') this.isReadOnlyByDefault = parameterValue === 'on';
    });
    // A statement that pg refuses to send gets no answer from the server.
    this.client.on('drain', () => this.settle());
    // Asked for statement by statement instead, since our own need text.
    this.client.binary = false;
  }

  get busy(): boolean {
    return this.wake !== undefined;
  }

  /** Like `busy`, but also while a scatter speaks the protocol by itself. */
  get isRunning(): boolean {
    return !this.failure && (this.busy || (!this.client.readyForQuery && !this.aside));
  }

  /** As the server said with its last answer. A pooler may not pass that on. */
  get isReadOnly(): boolean {
    return this.isStandby || this.isReadOnlyByDefault;
  }

  /** `I` when idle, `T` in a transaction, `E` in a failed one. */
  get transactionStatus(): string | null {
    return this.client.getTransactionStatus();
  }

  async open(timeoutMs: number): Promise<void> {
    try {
      const opened = new Promise<void>((resolve, reject) => {
        this.wake = resolve;
        this.client.connect((error: Error | null) => error && reject(error));
      });
      this.client.unref();
      if ((await within(timeoutMs, opened)) === TIMED_OUT) {
        throw new Error('Connection terminated due to connection timeout');
      }
    } catch (error) {
      this.destroy(asError(error));
    }
    if (this.failure) throw this.failure;
  }

  run(config: string | pg.QueryConfig | pg.QueryArrayConfig, values?: unknown[]): Promise<pg.QueryResult> {
    if (typeof config === 'string') return this.exchange(config, values);
    return this.ask((done) => this.client.query(config, done));
  }

  /** Like `run`, and by name if it is `stored`. */
  exchange(text: string, values: unknown[] | undefined, format?: RowFormat, stored?: Stored): Promise<pg.QueryResult> {
    return this.ask((done) => this.client.query(new Exchange(text, values, format, done, stored)));
  }

  /** `exchange` without the promise. `done` may be called at once, and after an error from within pg's own handlers. */
  start(
    text: string,
    values: unknown[] | undefined,
    format: RowFormat | undefined,
    done: ExchangeCallback,
    opening?: Opening,
  ): void {
    const submit = (answered: ExchangeCallback): unknown =>
      this.client.query(
        opening
          ? new OpeningExchange(text, values, format, answered, opening)
          : new Exchange(text, values, format, answered),
      );
    this.send(submit, done);
  }

  private ask(submit: (answered: ExchangeCallback) => void): Promise<pg.QueryResult> {
    return new Promise((resolve, reject) =>
      this.send(submit, (error, result) => (error ? reject(error) : resolve(result))),
    );
  }

  /** Calls `done` once, when the connection is ready for the next statement or has ended. `submit` must send nothing if it throws. */
  private send(submit: (answered: ExchangeCallback) => void, done: ExchangeCallback): void {
    if (this.aside) return void this.aside.then(() => this.send(submit, done));
    if (this.failure) return done(this.failure, NO_RESULT);
    this.hasCompleted = false;
    let refusal: Error | undefined;
    let isOver = false;
    const finish: ExchangeCallback = (error, result) => {
      if (isOver) return;
      isOver = true;
      done(error, result);
    };
    const answered: ExchangeCallback = (error, result) => {
      if (refusal || isOver) return;
      if (!error) return finish(null, result);
      refusal = error;
      // pg reports an error before the server is ready again, and a fatal one before the socket closes.
      const { severity } = error as pg.DatabaseError;
      if (severity === 'FATAL' || severity === 'PANIC') this.destroy(error);
      else if (!this.wake) finish(this.failure ?? error, NO_RESULT);
    };
    this.wake = () => {
      const error = refusal ?? this.failure;
      if (error) finish(error, NO_RESULT);
    };
    try {
      submit(answered);
    } catch (error) {
      this.wake = undefined;
      finish(error as Error, NO_RESULT);
    }
  }

  /** Runs SQL of ours on a connection that is not busy, whoever has it. Their next statement waits for it. */
  runAside(text: string): void {
    if (this.failure) return;
    const send = (): Promise<unknown> => this.client.query(text);
    const aside = (this.aside?.then(send) ?? send())
      .catch((error: Error) => this.destroy(error))
      .then(() => void (this.aside === aside && (this.aside = undefined)));
    this.aside = aside;
  }

  /** Runs SQL of our own, unaffected by the application's type parsers. */
  async rows(text: string, values?: unknown[]): Promise<TextRows> {
    const running = this.exchange(text, values, TEXT_ROWS);
    const result = (await running) as pg.QueryResult | pg.QueryResult[];
    return ((Array.isArray(result) ? result.at(-1) : result)?.rows ?? []) as TextRows;
  }

  /** Resolves when the server is done with a cursor or a copy stream, which reports its own outcome. */
  submit(submittable: pg.Submittable, onEnd: () => void): Promise<void> {
    if (this.aside) return this.aside.then(() => this.submit(submittable, onEnd));
    return new Promise((resolve, reject) => {
      if (this.failure) return reject(this.failure);
      this.wake = () => {
        onEnd();
        resolve();
      };
      this.client.query(submittable);
    });
  }

  async learnBackend(): Promise<void> {
    const sql = `select pg_catalog.pg_backend_pid(), pg_catalog.current_setting('statement_timeout')`;
    const [pid, timeout] = (await this.rows(sql))[0] ?? [];
    if (this.backendPid === undefined) this.timeoutMs = millisecondsOf(timeout ?? '0');
    this.backendPid = Number(pid);
    this.isPooled = this.backendPid !== this.client.processID;
  }

  /** Has the server parse and check a statement without running it. */
  async parseOnly(text: string): Promise<void> {
    let refusal: Error | undefined;
    const submittable = {
      submit: (connection: pg.Connection): void => {
        connection.parse({ name: '', text, types: [] }, true);
        connection.sync();
      },
      handleError: (error: Error): void => void (refusal = error),
      handleReadyForQuery: (): void => undefined,
    };
    await this.submit(submittable, () => undefined);
    const error = refusal ?? this.failure;
    if (error) throw error;
  }

  async cancel(): Promise<void> {
    // The request may arrive late, and would then hit whatever runs next.
    this.reusable = false;
    const { host, port, processID, secretKey } = this.client;
    const request = Buffer.alloc(16);
    [16, CANCEL_REQUEST_CODE, processID, secretKey].forEach((word, index) =>
      request.writeInt32BE(word ?? 0, index * 4),
    );
    const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
    socket
      .on('error', () => undefined)
      .resume()
      .unref()
      .write(request);
    await within(GOODBYE_MS, new Promise((resolve) => socket.on('close', resolve)));
    socket.destroy();
  }

  destroy(reason: Error): void {
    if (this.failure) return;
    this.end(reason);
    this.client.connection.stream.destroy(reason);
    this.owner?.lost(this, reason);
    this.settle();
  }

  /** Says goodbye if the server is listening, and stops a statement that is still running. */
  async close(): Promise<void> {
    if (this.failure) return;
    const reason = new Error('Connection terminated');
    this.owner = undefined;
    if (this.isRunning) {
      this.destroy(reason);
      if (this.client.processID === null) return;
      // The server ignores a cancel that comes before it has read the statement.
      setTimeout(() => void this.cancel(), GOODBYE_MS).unref();
      return this.cancel();
    }
    this.end(reason);
    await within(GOODBYE_MS, new Promise((resolve) => this.client.end(resolve)));
    this.client.connection.stream.destroy();
  }

  private end(reason: Error): void {
    this.failure = reason;
    connectionFailures.add(reason);
    this.stamp?.forget();
    this.onEnd(this);
  }

  private settle(): void {
    const { wake } = this;
    this.wake = undefined;
    wake?.();
  }
}

/** A failure of the network as ours, so that it names the node. An error from the server passes as it is. */
export function connectionLost(node: string, shard: string, error: Error): Error {
  if (sqlStateOf(error) !== undefined || error instanceof YardError) return error;
  const lost = new YardError(
    'PGYARD_CONNECTION_LOST',
    `the connection to node "${node}" of shard "${shard}" failed: ${error.message || String((error as NodeJS.ErrnoException).code)}.`,
    'the statement changed nothing, and any open transaction was rolled back: it is safe to try again.',
    { cause: error },
  );
  connectionFailures.add(lost);
  return lost;
}
