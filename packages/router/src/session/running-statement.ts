import { sqlStateOf } from '@pgyard/errors';
import { MAX_TIMER_MS } from '../config/options';
import type { Connection } from '../driver/connection';
import { QUERY_CANCELED, serverError } from '../driver/server-error';

/** Connecting and first look-ups cost one server's client nothing, so this much of them is not counted. */
const FREE_START_MS = 1000;
/** A server ignores a cancel that comes before it has read the statement. */
const CANCEL_AGAIN_MS = 200;

/** What a running statement needs to know of its session. */
export interface StatementHost {
  /** The client's statement_timeout. 0 if it has none. */
  timeoutMs(): number;
  connections(): readonly Connection[];
  /** A commit or rollback is under way, which no server would time out. */
  isEnding(): boolean;
}

interface Wait {
  readonly what: string;
  readonly reject: (reason: Error) => void;
}

/** Stops a client's statement as a whole, in whichever of its steps or waits it is, on a cancel or a timeout. */
export class RunningStatement {
  /** Tells one of the client's calls from the next. */
  number = 0;
  /** One of them is under way. */
  isActive = false;
  private reason: Error | undefined;
  private readonly waits = new Set<Wait>();
  /** From when statement_timeout counts. */
  private countsFrom: number | undefined;
  private hasSent = false;
  private timer: NodeJS.Timeout | undefined;
  private cancelling: Promise<unknown> | undefined;

  constructor(private readonly host: StatementHost) {}

  get isStopped(): boolean {
    return this.reason !== undefined;
  }

  /** It waits for something other than its own connections. */
  get isWaiting(): boolean {
    return this.waits.size > 0;
  }

  begin(): void {
    this.number++;
    this.isActive = true;
  }

  /** The client's next statement must wait for what this gives, or a late cancel could hit it. */
  end(): Promise<unknown> | undefined {
    const { cancelling } = this;
    this.isActive = false;
    this.reason = this.cancelling = undefined;
    this.resetClock();
    return cancelling;
  }

  /** As on a server, each statement of a script has the whole time. */
  nextInScript(): void {
    this.check();
    this.resetClock();
  }

  /** Also once a cursor has its first rows: its reader then sets the pace, and the servers time each read. */
  resetClock(): void {
    if (this.timer) clearTimeout(this.timer);
    this.timer = this.countsFrom = undefined;
    this.hasSent = false;
  }

  check(): void {
    if (this.reason) throw this.reason;
  }

  /** Before a step goes to a server. One that `isWhole` is timed by that server, unless much time has gone already. */
  sending(isWhole: boolean): void {
    if (this.hasSent) return this.startTimer();
    const now = performance.now();
    const isLate = this.countsFrom !== undefined && this.countsFrom < now;
    if (!isLate) {
      this.resetClock();
      this.countsFrom = now;
    }
    this.hasSent = true;
    if (!isWhole || isLate) this.startTimer();
  }

  /** Work that uses none of the client's connections, and so can be left behind. `late` gets what it then gives. */
  wait<T>(what: string, work: Promise<T>, late?: (value: T) => void): Promise<T> {
    this.countsFrom ??= this.isActive ? performance.now() + FREE_START_MS : undefined;
    this.startTimer();
    return new Promise((resolve, reject) => {
      const wait = { what, reject };
      if (this.reason) reject(this.reason);
      else this.waits.add(wait);
      work.then(
        (value) => (this.waits.delete(wait) ? resolve(value) : late?.(value)),
        (error: Error) => (this.waits.delete(wait), reject(error)),
      );
    });
  }

  /** Resolves once the servers have been told. */
  async cancel(): Promise<void> {
    await this.stop('user request');
  }

  /** The error for the caller: a server takes our timeout for a cancel. */
  explain(error: Error): Error {
    return this.reason && sqlStateOf(error) === QUERY_CANCELED ? this.reason : error;
  }

  private startTimer(): void {
    const limitMs = this.timer || this.reason || !this.isActive ? 0 : this.host.timeoutMs();
    if (limitMs === 0) return;
    const expire = (): void => void (this.host.isEnding() || this.stop('statement timeout'));
    const leftMs = (this.countsFrom ?? 0) + limitMs - performance.now();
    this.timer = setTimeout(expire, Math.min(leftMs, MAX_TIMER_MS)).unref();
  }

  private stop(cause: string): Promise<unknown> | undefined {
    if (!this.isActive) return undefined;
    const reason = (this.reason ??= serverError(QUERY_CANCELED, `canceling statement due to ${cause}`));
    const [first] = this.waits;
    if (first) Object.assign(reason, { detail: `pgyard was waiting for ${first.what}.` });
    for (const { reject } of this.waits) reject(reason);
    this.waits.clear();
    return this.cancelOnServers();
  }

  private cancelOnServers(): Promise<unknown> {
    const { host } = this;
    const running = host.connections().filter(({ isRunning }) => isRunning);
    clearTimeout(this.timer);
    this.timer = setTimeout(() => void (host.isEnding() || this.cancelOnServers()), CANCEL_AGAIN_MS).unref();
    return (this.cancelling = Promise.all([this.cancelling, ...running.map((connection) => connection.cancel())]));
  }
}
