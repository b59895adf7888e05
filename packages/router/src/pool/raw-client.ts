import { EventEmitter } from 'node:events';
import { asError } from '@pgyard/errors';
import { isLossy, NO_ROUTE, OUTPUT_SETTINGS_SQL, type Route, type Statement } from '@pgyard/planner';
import type pg from 'pg';
import { MAX_TIMER_MS } from '../config/options';
import { tagOf } from '../driver/command-tag';
import { AS_TEXT, TEXT_ROWS, type TextRows } from '../driver/connection';
import type { CopySource } from '../driver/copy-source';
import { onlyReads } from '../executors/attempt/outlet';
import { describe, type Description } from '../pipeline/describe';
import type { Ambient, Answer, Guess, Request } from '../session/request';
import type { RowOutlet } from '../session/row-outlet';
import { liveSessions, type Session } from '../session/session';
import { StallWatch } from '../session/stall-watch';
import { Inbox } from './inbox';
import { RawCopySink, type CopyWriter } from './raw-copy-sink';
import type { Router } from './router';

/** One statement's answer, as the text that a server sends. */
export interface RawResult {
  /** Undefined for an empty statement. */
  readonly tag: string | undefined;
  readonly fields: readonly pg.FieldDef[];
  readonly rows: TextRows;
}

export interface RawCall {
  readonly text: string;
  /** Texts, arrays of them, nulls, or buffers in their type's binary format. */
  readonly values?: unknown[] | undefined;
  readonly route?: Route | undefined;
  /** It is a statement that the caller has prepared by name. */
  readonly isReused?: boolean | undefined;
  readonly outlet?: RowOutlet | undefined;
  readonly copyFrom?: CopySource;
  readonly copyTo?: CopyWriter;
}

interface RawEvents {
  notice: [message: object];
  notification: [message: pg.Notification];
  /** A server has reported a new value for one of the client's settings. */
  parameter: [name: string, value: string];
  /** It has lost a connection that held state, and takes no more statements. */
  broken: [error: Error];
}

/** From this many statements at a time, quick reads share connections. */
const CROWD = 4;
const NO_AMBIENT: Ambient = { route: NO_ROUTE, scope: undefined };

/**
 * A client for the gateway, which needs what pg's has no words for: descriptions, whole command tags, reported settings,
 * and rows as they come. Its statements take the same way as any other's. It takes one call at a time.
 */
export class RawClient extends EventEmitter<RawEvents> {
  private readonly session: Session;
  private readonly inbox: Inbox;
  private readonly watching: NodeJS.Timeout;
  private isStopped = false;
  private current: Request | undefined;
  private guess: Guess | undefined;
  /** The context in which its settings were last found to print exactly. */
  private exactIn: string | undefined;

  /** The router's plans must be ready. */
  constructor(private readonly router: Router) {
    super();
    this.inbox = new Inbox(this, router.notifications);
    this.session = router.openSession(AS_TEXT, {
      notice: (message) => this.emit('notice', message as object),
      notification: (message) => this.inbox.add(message),
      parameter: (name, value) => this.emit('parameter', name, value),
      broken: (error) => this.inbox.afterHeld(() => this.emit('broken', error)),
    });
    const watch = new StallWatch(this.session);
    // Once its rows or data flow, the caller sets the pace.
    const look = (): void => void (this.current?.state === 'waiting' && !this.current.copy && watch.look());
    this.watching = setInterval(look, Math.min(router.options.nodeTimeoutMs / 2, MAX_TIMER_MS)).unref();
    liveSessions.add(this.session);
  }

  get transactionStatus(): 'I' | 'T' | 'E' {
    return this.session.transactionStatus;
  }

  get isBroken(): boolean {
    return this.session.failure !== undefined;
  }

  /** Rises with each statement that may have committed a write. */
  get writeCount(): number {
    return this.session.writeCount;
  }

  /** Stays the same while names and settings keep their meaning. Undefined if that cannot be told. */
  get context(): string | undefined {
    const { transaction, schema, leases } = this.session;
    if (transaction?.changedSchema || transaction?.changedSettings) return undefined;
    return `${schema.shared.cache.version} ${schema.changes} ${leases.settings.key}`;
  }

  /** Keeps a backend on the home shard's primary from now on, and gives its pid. Null if there is none to be had. */
  async holdBackend(): Promise<number | null> {
    const { leases, home } = this.session;
    await leases.reserve(home);
    return leases.hold(home)?.connection.processId ?? null;
  }

  analyse(text: string): Statement {
    return this.router.pipeline.statementOf(this.session, this.request({ text }));
  }

  /** Whether a text is one SELECT, INSERT or the like, if that shows without parsing it. */
  isKnownQuery(text: string): boolean {
    const { reading } = (this.guess = this.router.plans.read(this.request({ text })));
    return ('example' in reading ? reading.example : reading).action.kind === 'query';
  }

  /** A text that cannot be split may have several results. */
  run(call: RawCall): Promise<RawResult[]> {
    if (this.isStopped) return Promise.reject(terminated());
    const { session, router } = this;
    const request = (this.current = this.request(call));
    const isCrowded = ++router.rawStatements >= CROWD;
    session.outlet = call.outlet && { request, rows: call.outlet, isCrowded, job: undefined };
    session.running.begin();
    return new Promise((resolve, reject) => {
      const recipient = (error: Error | undefined, answer: Answer): void =>
        this.end(error, (failure) => (failure ? reject(failure) : resolve(rawResults(answer))));
      try {
        router.pipeline.start(session, request, recipient);
      } catch (error) {
        recipient(asError(error), undefined);
      }
    });
  }

  /** `types` are the OIDs of its parameters, with 0 for those that the server is to work out. */
  describe(statement: Statement, types: readonly number[]): Promise<Description> {
    return this.asStatement(() => describe(this.session, statement, types));
  }

  /** Runs SQL that only reads the catalogs or converts values, as this client on the home shard. */
  ask(text: string, values: unknown[]): Promise<TextRows> {
    return this.asStatement(() => this.session.schema.ask(text, values, true));
  }

  /** Whether its settings print some values so that they cannot be read back. */
  async printsLossily(): Promise<boolean> {
    const { context } = this;
    if (context !== undefined && context === this.exactIn) return false;
    const [[floatDigits, dateStyle] = []] = await this.ask(`select ${OUTPUT_SETTINGS_SQL}`, []);
    const lossy = isLossy({ floatDigits: floatDigits ?? '', dateStyle: dateStyle ?? '' });
    if (!lossy) this.exactIn = context;
    return lossy;
  }

  /** Whether it only reads, and one node runs it as it is. */
  readsOneNode(call: RawCall): Promise<boolean> {
    return this.asStatement(async () => {
      const job = await this.router.pipeline.planOf(this.session, this.request(call));
      return onlyReads(job) && (job.plan.kind === 'single' || job.plan.kind === 'anywhere');
    });
  }

  /** For an error that no server has seen. */
  async failTransaction(): Promise<void> {
    await this.session.transaction?.fail();
  }

  /** Resolves once the servers have been told. */
  cancel(): Promise<void> {
    return this.session.running.cancel();
  }

  /** Cancels what is running, and takes no more. A commit that is under way goes on. */
  stop(): Promise<void> {
    this.isStopped = true;
    return this.cancel();
  }

  /** Ends what is running, and rolls back. */
  async close(): Promise<void> {
    clearInterval(this.watching);
    liveSessions.delete(this.session);
    await this.session.close(terminated());
  }

  private request({ text, values, route = NO_ROUTE, isReused, copyFrom, copyTo }: RawCall): Request {
    const { guess } = this;
    return {
      text,
      values,
      options: TEXT_ROWS,
      submittable: undefined,
      copy: copyFrom ?? (copyTo && new RawCopySink(copyTo)),
      route,
      isReused,
      ambient: NO_AMBIENT,
      arrivedAt: performance.now(),
      state: 'waiting',
      guess: guess?.text === text && values === undefined ? guess : undefined,
    };
  }

  /** Gives work of the gateway's own the cancel and the timeout that a statement has. */
  private asStatement<T>(work: () => Promise<T>): Promise<T> {
    const { session } = this;
    if (session.failure ?? this.isStopped) return Promise.reject(session.failure ?? terminated());
    session.leases.endReservation();
    session.running.begin();
    return new Promise((resolve, reject) => {
      work().then(
        (value) => this.end(undefined, () => resolve(value)),
        (error: unknown) => this.end(asError(error), reject),
      );
    });
  }

  private end(error: Error | undefined, done: (failure: Error | undefined) => void): void {
    const { session, inbox } = this;
    const { failure, cancelling } = session.endCall(error);
    if (this.current) this.router.rawStatements--;
    this.current = this.guess = session.outlet = undefined;
    if (!cancelling && inbox.isEmpty) return done(failure);
    void Promise.all([cancelling, inbox.delivered()]).then(() => done(failure));
  }
}

function terminated(): Error {
  return new Error('Connection terminated');
}

function rawResults(answer: Answer): RawResult[] {
  const results = answer === undefined ? [] : Array.isArray(answer) ? (answer as pg.QueryResult[]) : [answer];
  return results.map((result) => ({ tag: tagOf(result), fields: result.fields, rows: result.rows as TextRows }));
}
