import { asError, describeError, sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';

const POLL_MS = 5;
const LONGEST_POLL_MS = 50;

/** One connection whose statements run in order, each under a deadline. Once broken it stays so. */
export class Link {
  isOpen = true;
  private last: Promise<unknown> = Promise.resolve();

  private constructor(
    readonly label: string,
    private readonly client: pg.Client,
    private readonly timeoutMs: number,
  ) {
    client.on('error', () => this.close());
  }

  /** `setUp` is its first statement. */
  static async open(label: string, config: pg.ClientConfig, timeoutMs: number, setUp: string): Promise<Link> {
    const client = new pg.Client({ ...config, password: config.password, keepAlive: true });
    const link = new Link(label, client, timeoutMs);
    try {
      await link.inTurn(() => client.connect());
      await link.rows(
        `set search_path = pg_catalog; set statement_timeout = 0; set idle_session_timeout = 0; ${setUp}`,
      );
      return link;
    } catch (error) {
      link.close();
      throw error;
    }
  }

  async rows<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return (await this.inTurn(() => this.client.query(text, values))).rows as Row[];
  }

  /** For a statement that always gives one row. */
  async row<Row>(text: string, values?: unknown[]): Promise<Row> {
    return (await this.rows<Row>(text, values))[0] as Row;
  }

  /** Whether an SQL condition comes to hold within `ms`. */
  async comesTrue(condition: string, values: unknown[], ms: number, signal?: AbortSignal): Promise<boolean> {
    const deadline = performance.now() + ms;
    for (let pause = POLL_MS; ; pause = Math.min(pause * 1.3, LONGEST_POLL_MS)) {
      signal?.throwIfAborted();
      const isLast = performance.now() >= deadline;
      if ((await this.row<{ holds: boolean | null }>(`select (${condition}) as holds`, values)).holds) return true;
      if (isLast) return false;
      await sleep(pause);
    }
  }

  /** Fails unless the condition comes to hold by the link's deadline. `what` completes "it did not". */
  async until(condition: string, values: unknown[], what: string, signal?: AbortSignal): Promise<void> {
    if (await this.comesTrue(condition, values, this.timeoutMs, signal)) return;
    throw this.failure(`it did not ${what} within ${this.timeoutMs} ms`);
  }

  /** Does not wait for the server, which may be silent. */
  close(): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.client.end(() => undefined);
    this.client.connection.stream.destroy();
  }

  private inTurn<T>(send: () => Promise<T>): Promise<T> {
    const answer = this.last.then(async () => {
      try {
        if (!this.isOpen) throw new Error('the connection is closed');
        const outcome = await within(this.timeoutMs, send());
        if (outcome === TIMED_OUT) throw new Error(`no answer in ${this.timeoutMs} ms`);
        return outcome;
      } catch (error) {
        if (sqlStateOf(error) === undefined) this.close();
        throw this.failure(describeError(asError(error)), error);
      }
    });
    this.last = answer.catch(() => undefined);
    return answer;
  }

  private failure(problem: string, cause?: unknown): YardError {
    const hint = "check the address, the credentials and the server's log.";
    return new YardError('PGYARD_NODE_FAILED', `${this.label}: ${problem}.`, hint, { cause });
  }
}
