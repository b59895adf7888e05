import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import { YardError } from '@pgyard/errors';
import { Client, DatabaseError } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';

import { connectionString, type NodeAddress } from './node-address';

export const CONNECT_TIMEOUT_MS = 10_000;
const LOCK_TIMEOUT_MS = 10_000;
// Lets the server's own timeout speak first.
const SILENCE_MARGIN_MS = 2000;

// Rows print alike on every server, and row security raises an error instead of hiding rows from a check. No other
// role's function or operator can stand in for a built-in one.
const SETTINGS = `
  SET LOCAL search_path = pg_catalog, pg_temp;
  SET LOCAL row_security = off; SET LOCAL lock_timeout = ${LOCK_TIMEOUT_MS};
  SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO, YMD';
  SET LOCAL IntervalStyle = 'postgres'; SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = 'hex'`;

const HINTS: Readonly<Record<string, string>> = {
  '28P01': 'give the password in PGPASSWORD, or as ${NAME} in the URL.',
  '28000': 'check the user in the URL, and pg_hba.conf on that server.',
  '3D000': 'create the database, or correct its name in the URL.',
  '42501': 'connect as a role that owns the database and its tables, and that row security does not apply to.',
  '55P03': 'another session holds a lock that is needed. Try again when it is done.',
  '57014': 'allow more time with --timeout.',
  '23503': 'a reference table can have foreign keys only to other reference tables. List those too.',
};

/** One connection to one node. Its errors name the node, and it keeps no state between transactions. */
export class NodeSession {
  private constructor(
    readonly label: string,
    private readonly client: Client,
    private readonly timeoutMs: number,
  ) {}

  /** `timeoutMs` bounds each statement. */
  static async open(name: string, address: NodeAddress, timeoutMs: number): Promise<NodeSession> {
    const label = `${name} (${address.location})`;
    let client: Client | undefined;
    try {
      client = new Client({
        connectionString: connectionString(address),
        connectionTimeoutMillis: Math.min(timeoutMs, CONNECT_TIMEOUT_MS),
        keepAlive: true,
        fallback_application_name: 'pgyard',
      });
      // A lost connection also fails the next statement, which is where it is reported.
      client.on('error', () => undefined);
      await client.connect();
      return new NodeSession(label, client, timeoutMs);
    } catch (cause) {
      client?.connection.stream.destroy();
      throw connectionError(label, cause);
    }
  }

  /** What the server, or a pooler in front of it, gave as the id of its process. */
  get processId(): number {
    return (this.client as Client & { processID: number }).processID;
  }

  async transaction<T>(work: () => Promise<T>): Promise<T> {
    try {
      await this.query(
        `BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL statement_timeout = ${this.timeoutMs}; ${SETTINGS}`,
      );
      const result = await work();
      await this.query('COMMIT');
      return result;
    } catch (cause) {
      // After any other error the connection may be silent or in mid-copy. Closing it rolls back too.
      if (cause instanceof DatabaseError) await this.query('ROLLBACK').catch(() => this.close());
      else this.client.connection.stream.destroy();
      if (cause instanceof YardError) throw cause;
      const hint = hintFor(cause) ?? 'correct this and run the command again.';
      throw new YardError('PGYARD_NODE_FAILED', `${this.label}: ${describe(cause)}.`, hint, { cause });
    }
  }

  /** This and the methods below are for use within `transaction`. */
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }> {
    return this.byDeadline(this.client.query(text, values));
  }

  /** Pipes a COPY TO STDOUT on `source` into a COPY FROM STDIN here. */
  copy(source: NodeSession, toStdout: string, fromStdin: string): Promise<void> {
    return this.byDeadline(pipeline(source.client.query(copyTo(toStdout)), this.client.query(copyFrom(fromStdin))));
  }

  load(fromStdin: string, data: string): Promise<void> {
    return this.byDeadline(pipeline(Readable.from([data]), this.client.query(copyFrom(fromStdin))));
  }

  async rows<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return (await this.query(text, values)).rows as Row[];
  }

  /** For a statement that always gives one row. */
  async row<Row>(text: string, values?: unknown[]): Promise<Row> {
    return (await this.rows<Row>(text, values))[0] as Row;
  }

  async close(): Promise<void> {
    const giveUp = setTimeout(() => this.client.connection.stream.destroy(), SILENCE_MARGIN_MS);
    await this.client.end();
    clearTimeout(giveUp);
  }

  // Not pg's query_timeout, whose timer outlives a COPY and keeps the process from ending.
  private byDeadline<T>(answer: Promise<T>): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise<never>((_resolve, reject) => {
      const giveUp = (): void => reject(new Error(`no answer in ${this.timeoutMs / 1000} s`));
      timer = setTimeout(giveUp, this.timeoutMs + SILENCE_MARGIN_MS);
    });
    return Promise.race([answer, silence]).finally(() => clearTimeout(timer));
  }
}

function connectionError(label: string, cause: unknown): YardError {
  // pg's words when the server asks for a password and there is none.
  const noPassword = describe(cause).includes('client password must be a');
  return new YardError(
    'PGYARD_NODE_UNREACHABLE',
    `cannot connect to ${label}: ${noPassword ? 'it asks for a password' : describe(cause)}.`,
    (noPassword ? HINTS['28P01'] : hintFor(cause)) ?? 'check the address, and that the server is running.',
    { cause },
  );
}

function hintFor(error: unknown): string | undefined {
  return error instanceof DatabaseError ? HINTS[error.code ?? ''] : undefined;
}

// Node gives an AggregateError with no message when a host has several addresses.
function describe(error: unknown): string {
  if (error instanceof AggregateError) return describe(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
