import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import { asError, describeError, direct, sqlStateOf, TIMED_OUT, within } from '@pgyard/errors';
import { Client, type ClientConfig } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';

import type { ConnectionPolicy } from './connection-policy';

const CLOSE_TIMEOUT_MS = 2000;
const QUICK_ANSWER_MS = 15_000;

/** One administrative connection to one server. Its statements run in order, each under a deadline. */
export class AdminConnection {
  private isLost = false;
  private last: Promise<unknown> = Promise.resolve();

  private constructor(
    /** Names the server in messages. */
    readonly label: string,
    private readonly client: Client,
    readonly policy: ConnectionPolicy,
  ) {
    // Otherwise the next statement fails, and reports it.
    client.on('error', () => {
      if (policy.closeWhenLost) this.destroy();
    });
  }

  static async open(label: string, config: ClientConfig, policy: ConnectionPolicy): Promise<AdminConnection> {
    // pg hides the password from a spread.
    const client = direct(new Client({ ...config, password: config.password, keepAlive: true }));
    const connection = new AdminConnection(label, client, policy);
    try {
      await connection.send(() => client.connect());
      return connection;
    } catch (error) {
      connection.destroy();
      throw error;
    }
  }

  /** False once the connection is closed or lost. It never becomes true again. */
  get isUsable(): boolean {
    return !this.isLost;
  }

  /** What the server, or a pooler in front of it, gave as the id of its process. */
  get processId(): number {
    return (this.client as Client & { processID: number }).processID;
  }

  /** The same session under another policy. Use one of the two at a time. */
  withPolicy(policy: ConnectionPolicy): AdminConnection {
    return new AdminConnection(this.label, this.client, policy);
  }

  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }> {
    return this.send(() => this.client.query(text, values));
  }

  async rows<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return (await this.query(text, values)).rows as Row[];
  }

  /** For a statement that always gives one row. */
  async row<Row>(text: string, values?: unknown[]): Promise<Row> {
    return (await this.rows<Row>(text, values))[0] as Row;
  }

  /** Like `rows`, for a statement that any server answers at once. One that takes 15 s counts as lost. */
  async quickRows<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    const rows = await within(QUICK_ANSWER_MS, this.rows<Row>(text, values));
    if (rows === TIMED_OUT) throw this.failure(new Error(`no answer in ${QUICK_ANSWER_MS / 1000} s`), true);
    return rows;
  }

  /** Pipes a COPY TO STDOUT on `source` into a COPY FROM STDIN here. */
  copy(source: AdminConnection, toStdout: string, fromStdin: string): Promise<void> {
    return this.send(() => pipeline(source.client.query(copyTo(toStdout)), this.client.query(copyFrom(fromStdin))));
  }

  /** Sends `data` to a COPY FROM STDIN. After any failure the connection counts as lost, as it may be in mid-copy. */
  load(fromStdin: string, data: string): Promise<void> {
    return this.send(() => pipeline(Readable.from([data]), this.client.query(copyFrom(fromStdin))), true);
  }

  async transaction<T>(work: () => Promise<T>): Promise<T> {
    const { begin = 'BEGIN', canRollBack = () => true, transactionError } = this.policy;
    try {
      await this.query(begin);
      const result = await work();
      await this.query('COMMIT');
      return result;
    } catch (error) {
      if (canRollBack(error)) await this.rollBack();
      else this.client.connection.stream.destroy();
      throw transactionError?.(error) ?? error;
    }
  }

  /** Never rejects: closing the connection rolls back too. */
  async rollBack(): Promise<void> {
    await (this.isLost ? this.close() : this.query('ROLLBACK').catch(() => this.close()));
  }

  /** Waits up to 2 s for the server to end the session. */
  async close(): Promise<void> {
    this.isLost = true;
    const giveUp = setTimeout(() => this.client.connection.stream.destroy(), CLOSE_TIMEOUT_MS);
    await this.client.end();
    clearTimeout(giveUp);
  }

  /** Closes without waiting for the server, which may be silent. */
  destroy(): void {
    this.isLost = true;
    const { stream } = this.client.connection;
    if (stream.destroyed) return;
    this.client.end(() => undefined);
    stream.destroy();
  }

  private send<T>(start: () => Promise<T>, anyErrorLoses = false): Promise<T> {
    const { timeoutMs, timeoutMessage, lostStates, closeWhenLost } = this.policy;
    const answer = this.last.then(async () => {
      try {
        if (closeWhenLost && this.isLost) throw new Error('the connection is closed');
        // Not pg's query_timeout, whose timer outlives a COPY and keeps the process from ending.
        const outcome = await within(timeoutMs, start());
        if (outcome === TIMED_OUT) throw new Error(timeoutMessage);
        return outcome;
      } catch (cause) {
        const state = sqlStateOf(cause);
        throw this.failure(cause, anyErrorLoses || state === undefined || lostStates?.test(state) === true);
      }
    });
    this.last = answer.catch(() => undefined);
    return answer;
  }

  private failure(cause: unknown, isLost: boolean): Error {
    const { closeWhenLost, statementError } = this.policy;
    this.isLost ||= isLost;
    if (isLost && closeWhenLost) this.destroy();
    const error = asError(cause);
    return statementError?.(`${this.label}: ${describeError(error)}.`, cause, isLost) ?? error;
  }
}
