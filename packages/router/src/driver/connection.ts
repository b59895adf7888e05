import { connect, type Socket } from 'node:net';
import { asError, direct, sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import pg from 'pg';
import { Exchange, type ExchangeCallback, type ExchangeExtras, type RowFormat } from './exchange';
import type { Stored } from './messages';
import { OverflowingExchange, type Overflow } from './overflow';
import { onlyShapesRows, type QueryOptions } from './query-options';
import { corkForTurn } from './turn-end';

/** Whoever has a connection at the moment. */
export interface ConnectionOwner {
  lost(error: Error): void;
  notice?(message: unknown): void;
  notification?(message: pg.Notification): void;
  parameter?(name: string, value: string): void;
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

export const TEXT_ROWS = { rowMode: 'array', types: AS_TEXT } as const;

const NO_RESULT = undefined as never;
const GOODBYE_MS = 1000;
const CANCEL_REQUEST_CODE = 80877102;
const connectionFailures = new WeakSet<object>();

/** Whether this error ended a connection, or kept one from opening, as opposed to failing one statement. */
export function isConnectionFailure(error: unknown): boolean {
  return typeof error === 'object' && error !== null && connectionFailures.has(error);
}

/** One connection to one node. It never keeps the process alive: the client that uses it does. */
export class Connection {
  owner: ConnectionOwner | undefined;
  reusable = true;
  /** Why it ended. */
  failure: Error | undefined;
  /** A statement from `runAside` that is still under way. */
  aside: Promise<void> | undefined;
  /** The server has reported the last statement, or a part of it, as done. */
  hasCompleted = false;

  /** May change a result's description before pg reads it. */
  translation: { readonly unknown: unknown; apply(fields: pg.FieldDef[]): void } | undefined;
  /** pg reads and writes all text as UTF-8, whatever client_encoding is. */
  speaksUtf8 = true;
  private readonly client: Driver;
  /** Ends the wait for the statement in flight. */
  private wake: (() => void) | undefined;
  /** While it is set, the socket is not read. */
  private awaitedRoom: Promise<void> | undefined;
  private isStandby = false;
  private isReadOnlyByDefault = false;

  constructor(
    config: pg.ClientConfig,
    customClient: pg.PoolConfig['Client'],
    private readonly onEnd: () => void,
  ) {
    const Client = (customClient as typeof pg.Client | undefined) ?? pg.Client;
    this.client = direct(new Client(config)) as Driver;
    this.client.on('error', (error) => this.destroy(error));
    this.client.on('notice', (message) => this.owner?.notice?.(message));
    this.client.on('notification', (message) => this.owner?.notification?.(message));
    // Ahead of pg's listener, so that our books are right before any callback of the application runs.
    this.protocol.prependListener('readyForQuery', () => this.settle());
    this.protocol.prependListener('rowDescription', ({ fields }: pg.QueryResult) => this.translation?.apply(fields));
    this.protocol.on('commandComplete', () => (this.hasCompleted = true));
    this.protocol.on('parameterStatus', ({ parameterName, parameterValue }: ParameterStatus) => {
      if (parameterName === 'client_encoding') this.speaksUtf8 = ['UTF8', 'UNICODE'].includes(parameterValue);
      if (parameterName === 'in_hot_standby') this.isStandby = parameterValue === 'on';
      if (parameterName === 'default_transaction_read_only') this.isReadOnlyByDefault = parameterValue === 'on';
      this.owner?.parameter?.(parameterName, parameterValue);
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

  /** As the cancel key has it. Behind a pooler it is not the backend's. */
  get processId(): number | null {
    return this.client.processID;
  }

  /** Changes whenever bytes come or go. Undefined if some are waiting to go, or the socket does not tell. */
  get traffic(): string | undefined {
    const { bytesRead, bytesWritten, writableLength } = this.protocol.stream as Partial<Socket>;
    return bytesRead === undefined || writableLength ? undefined : `${bytesRead}/${bytesWritten}`;
  }

  /** Only for this folder. */
  get protocol(): Driver['connection'] {
    return this.client.connection;
  }

  /** For the statements that are sent from now on. */
  useTypes(types: pg.CustomTypesConfig): void {
    this.client._types = types;
  }

  /** After DISCARD ALL or DEALLOCATE ALL, or the next client would trip over the names that pg remembers. */
  forgetNamedStatements(): void {
    this.protocol.parsedStatements = {};
  }

  /** Hears the end of each answer, and each error. Gives the function that stops it. */
  watchAnswers(onReady: () => void, onError: (error: unknown) => void): () => void {
    this.protocol.on('readyForQuery', onReady).on('errorMessage', onError);
    return () => void this.protocol.off('readyForQuery', onReady).off('errorMessage', onError);
  }

  /** Lets `edit` change each notice before the owner gets it. Gives the function that stops it. */
  editNotices(edit: (notice: object) => void): () => void {
    this.client.prependListener('notice', edit);
    return () => void this.client.off('notice', edit);
  }

  /** Lets `enqueue` send without waiting for earlier answers. Gives the function that ends that. */
  startPipelining(onDrain: () => void): () => void {
    this.client.pipeline = true;
    this.client.on('drain', onDrain);
    return () => void (this.client.off('drain', onDrain).pipeline = false);
  }

  /** Hands pg a query object that reports its own outcome. The connection does not count as `busy` meanwhile. */
  enqueue(submittable: pg.Submittable): void {
    this.client.query(submittable);
  }

  /** What is sent in this turn of the event loop leaves in one write. */
  cork(): void {
    corkForTurn(this.protocol.stream);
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

  /** Runs a statement with its caller's options. */
  query(text: string, values: unknown[] | undefined, options: QueryOptions | undefined): Promise<pg.QueryResult> {
    if (!options || onlyShapesRows(options)) return this.exchange(text, values, options);
    const stored = options.name === undefined ? undefined : this.protocol.parsedStatements[options.name];
    // Another client may have used this name, on this connection, for something else.
    const name = stored === undefined || stored === text ? options.name : undefined;
    const queryMode = options.name ? 'extended' : options.queryMode;
    return this.run({ ...options, text, values, name, queryMode } as pg.QueryConfig);
  }

  /** Like `run`, and by name if it is `stored`. The rows of a large answer go to `overflow`. */
  exchange(
    text: string,
    values: unknown[] | undefined,
    format?: RowFormat,
    stored?: Stored,
    overflow?: Overflow,
  ): Promise<pg.QueryResult> {
    return new Promise((resolve, reject) =>
      this.start(
        text,
        values,
        format,
        (error, result) => (error ? reject(error) : resolve(result)),
        { stored },
        overflow,
      ),
    );
  }

  /** Runs a statement at once, but commits it only on approval. If that is refused, it undoes it and rejects likewise. */
  exchangeIf(approval: Promise<void>, text: string, values: unknown[], format?: RowFormat): Promise<pg.QueryResult> {
    const sent = this.ask((done) => this.client.query(new Exchange(text, values, format, done, { approval })));
    return sent.finally(() => approval);
  }

  /** `exchange` without the promise. `done` may be called at once, and after an error from within pg's own handlers. */
  start(
    text: string,
    values: unknown[] | undefined,
    format: RowFormat | undefined,
    done: ExchangeCallback,
    extras?: ExchangeExtras,
    overflow?: Overflow,
  ): void {
    // Only the gateway has one, and it has many clients' statements to send in one turn.
    if (overflow) this.cork();
    const exchange = (answered: ExchangeCallback): Exchange =>
      overflow
        ? new OverflowingExchange(text, values, format, answered, extras, this.pausingFor(overflow))
        : new Exchange(text, values, format, answered, extras);
    this.send((answered) => this.client.query(exchange(answered)), done);
  }

  /** The server is held back for as long as the rows have nowhere to go. */
  private pausingFor(overflow: Overflow): Overflow {
    return (fields, rows) => {
      const room = overflow(fields, rows);
      if (!room) return undefined;
      this.awaitedRoom = room;
      this.protocol.stream.pause();
      return room.then(() => void (this.awaitedRoom === room && this.readOn()));
    };
  }

  private readOn(): void {
    this.awaitedRoom = undefined;
    this.protocol.stream.resume();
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

  /** Asks the server to cancel what is running. Never rejects; the connection is not reused afterwards. */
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
    this.protocol.stream.destroy(reason);
    this.owner?.lost(reason);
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
    this.protocol.stream.destroy();
  }

  private end(reason: Error): void {
    this.failure = reason;
    connectionFailures.add(reason);
    this.onEnd();
  }

  private settle(): void {
    const { wake } = this;
    this.wake = undefined;
    if (this.awaitedRoom) this.readOn();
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
