import { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import type pg from 'pg';

/** A connection that closes at its first timeout or network error. `setUp` is its first statement. */
export async function connectAsMonitor(
  label: string,
  config: pg.ClientConfig,
  timeoutMs: number,
  setUp: string,
): Promise<AdminConnection> {
  const connection = await AdminConnection.open(label, config, {
    timeoutMs,
    timeoutMessage: `no answer in ${timeoutMs} ms`,
    closeWhenLost: true,
    statementError: nodeFailed,
  });
  try {
    await connection.rows(
      `set search_path = pg_catalog; set statement_timeout = 0; set idle_session_timeout = 0; ${setUp}`,
    );
    return connection;
  } catch (error) {
    connection.destroy();
    throw error;
  }
}

export function nodeFailed(message: string, cause?: unknown): YardError {
  const hint = "check the address, the credentials and the server's log.";
  return new YardError('PGYARD_NODE_FAILED', message, hint, { cause });
}
