import { NodeSession, type NodeAddress } from '@pgyard/admin';
import { asError, describeError, sqlStateOf, TIMED_OUT, within, YardError } from '@pgyard/errors';
import { escapeLiteral } from 'pg';

/** For a question that any server answers at once. */
const PROMPT_MS = 15_000;

// Rows and definitions print alike on every server, and row security raises an error instead of hiding rows.
const SETTINGS = `
  SET search_path = pg_catalog; SET row_security = off; SET default_transaction_isolation = 'read committed';
  SET default_transaction_read_only = off; SET idle_in_transaction_session_timeout = 0; SET idle_session_timeout = 0;
  SET lock_timeout = 0; SET TimeZone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET IntervalStyle = 'postgres';
  SET extra_float_digits = 3; SET bytea_output = 'hex'; SET lc_monetary = 'C'; SET jit = off; SET synchronous_commit = on`;

interface Facts {
  readonly major: number;
  readonly isReplica: boolean;
  readonly user: string;
  readonly pid: number;
}

/** One connection to one node, outside any transaction until it is told otherwise. Its errors name the node. */
export class Server {
  facts!: Facts;
  isLost = false;

  private constructor(
    readonly session: NodeSession,
    readonly address: NodeAddress,
  ) {}

  static async open(name: string, address: NodeAddress, timeoutMs: number, application: string): Promise<Server> {
    const server = new Server(await NodeSession.open(name, address, timeoutMs), address);
    try {
      server.facts =
        await server.row<Facts>(`SELECT pg_catalog.pg_is_in_recovery() AS "isReplica", session_user AS user,
        pg_catalog.current_setting('server_version_num')::int / 10000 AS major, pg_catalog.pg_backend_pid() AS pid`);
      if (server.facts.pid !== server.session.processId) throw behindPooler(server.label);
      await server.query(
        `${SETTINGS}; SET statement_timeout = ${timeoutMs}; SET application_name = ${escapeLiteral(application)}`,
      );
      return server;
    } catch (error) {
      await server.close();
      throw error;
    }
  }

  get label(): string {
    return this.session.label;
  }

  async query(text: string, values?: unknown[]): Promise<{ rows: unknown[]; rowCount?: number | null }> {
    try {
      return await this.session.query(text, values);
    } catch (cause) {
      const state = sqlStateOf(cause);
      // In order: it has become a replica, it is going down, or it gave up on this process, which had stalled.
      throw this.failure(cause, state === undefined || /^(25006|57P|25P03)/.test(state));
    }
  }

  /** Runs a COPY FROM STDIN. */
  async load(text: string, data: string): Promise<void> {
    await this.session.load(text, data).catch((cause: unknown) => {
      throw this.failure(cause, true);
    });
  }

  async rows<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return (await this.query(text, values)).rows as Row[];
  }

  /** For a statement that always gives one row. */
  async row<Row>(text: string, values?: unknown[]): Promise<Row> {
    return (await this.rows<Row>(text, values))[0] as Row;
  }

  /** Like `rows`, but a server that is slow to answer counts as lost. */
  async promptly<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    const rows = await within(PROMPT_MS, this.rows<Row>(text, values));
    if (rows === TIMED_OUT) throw this.failure(new Error(`no answer in ${PROMPT_MS / 1000} s`), true);
    return rows;
  }

  async transaction<T>(work: () => Promise<T>): Promise<T> {
    await this.query('BEGIN');
    try {
      const result = await work();
      await this.query('COMMIT');
      return result;
    } catch (error) {
      await this.rollBack();
      throw error;
    }
  }

  /** Never rejects: closing the connection rolls back too. */
  async rollBack(): Promise<void> {
    await (this.isLost ? this.close() : this.query('ROLLBACK').catch(() => this.close()));
  }

  async close(): Promise<void> {
    this.isLost = true;
    await this.session.close();
  }

  private failure(cause: unknown, isLost: boolean): YardError {
    this.isLost ||= isLost;
    return new YardError(
      isLost ? 'PGYARD_NODE_UNREACHABLE' : 'PGYARD_NODE_FAILED',
      `${this.label}: ${describeError(asError(cause))}.`,
      isLost ? 'run the command again when the server is back.' : 'correct this and run the command again.',
      { cause },
    );
  }
}

/** The SQLSTATE behind an error from a `Server`. */
export function stateOf(error: unknown): string | undefined {
  return sqlStateOf((error as Error | undefined)?.cause);
}

/** A server is down or restarting, as opposed to turning us down. */
export function isOutage(error: unknown): boolean {
  const isRefusal = /^(28|3D)/.test(stateOf(error) ?? '');
  return error instanceof YardError && error.code === 'PGYARD_NODE_UNREACHABLE' && !isRefusal;
}

export function isLockTimeout(error: unknown): boolean {
  return stateOf(error) === '55P03' || stateOf(error) === '40P01';
}

function behindPooler(label: string): YardError {
  const hint = "give the server's own address (docs/rebalancing.md#poolers).";
  return new YardError(
    'PGYARD_POOLER',
    `${label} is behind a connection pooler, which a move cannot work through.`,
    hint,
  );
}
