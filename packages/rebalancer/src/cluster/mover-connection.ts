import { connectToNode, type NodeAddress } from '@pgyard/admin';
import type { AdminConnection, ConnectionPolicy } from '@pgyard/connection';
import { sqlStateOf, YardError } from '@pgyard/errors';
import { ROUTERS_ONLY_SETTING } from '@pgyard/shard-map/internal';
import { escapeLiteral } from 'pg';

// Rows and definitions print alike on every server, and row security raises an error instead of hiding rows.
const SETTINGS = `
  SET search_path = pg_catalog; SET row_security = off; SET default_transaction_isolation = 'read committed';
  SET default_transaction_read_only = off; SET idle_in_transaction_session_timeout = 0; SET idle_session_timeout = 0;
  SET lock_timeout = 0; SET TimeZone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET IntervalStyle = 'postgres';
  SET extra_float_digits = 3; SET bytea_output = 'hex'; SET lc_monetary = 'C'; SET jit = off; SET synchronous_commit = on;
  SET ${ROUTERS_ONLY_SETTING} = off`;

interface Facts {
  readonly major: number;
  readonly isReplica: boolean;
  readonly user: string;
  readonly pid: number;
}

const FACTS_SQL = `SELECT pg_catalog.pg_is_in_recovery() AS "isReplica", session_user AS user,
        pg_catalog.current_setting('server_version_num')::int / 10000 AS major, pg_catalog.pg_backend_pid() AS pid`;

/** The mover's errors say whether the server is away, in which case the move waits for it. */
const MOVER_ERRORS: Pick<ConnectionPolicy, 'lostStates' | 'statementError'> = {
  // In order: it has become a replica, it is going down, or it gave up on this process, which had stalled.
  lostStates: /^(25006|57P|25P03)/,
  statementError: (message, cause, isLost) =>
    isLost
      ? new YardError('PGYARD_NODE_UNREACHABLE', message, 'run the command again when the server is back.', { cause })
      : new YardError('PGYARD_NODE_FAILED', message, 'correct this and run the command again.', { cause }),
};

/** A connection of the mover's, with what is known about its node. */
export interface MoverConnection extends AdminConnection {
  readonly address: NodeAddress;
  readonly facts: Facts;
  /** The same session with the settings and errors of `init`, for the checks that the two share. */
  readonly forInitChecks: AdminConnection;
}

/** Sets the session up for a move. `timeoutMs` bounds each statement. */
export async function connectAsMover(
  name: string,
  address: NodeAddress,
  timeoutMs: number,
  application: string,
): Promise<MoverConnection> {
  const forInitChecks = await connectToNode(name, address, timeoutMs);
  const { policy } = forInitChecks;
  const connection = forInitChecks.withPolicy({
    timeoutMs: policy.timeoutMs,
    timeoutMessage: policy.timeoutMessage,
    ...MOVER_ERRORS,
  });
  try {
    const facts = await connection.row<Facts>(FACTS_SQL);
    if (facts.pid !== connection.processId) throw behindPooler(connection.label);
    await connection.query(
      `${SETTINGS}; SET statement_timeout = ${timeoutMs}; SET application_name = ${escapeLiteral(application)}`,
    );
    return Object.assign(connection, { address, facts, forInitChecks });
  } catch (error) {
    await connection.close();
    throw error;
  }
}

/** The SQLSTATE behind an error from a `MoverConnection`. */
export function stateOf(error: unknown): string | undefined {
  return sqlStateOf((error as Error | undefined)?.cause);
}

/** A server is down or restarting, as opposed to turning us down. */
export function isOutage(error: unknown): boolean {
  const isRefusal = /^(28|3D)/.test(stateOf(error) ?? '');
  return error instanceof YardError && error.code === 'PGYARD_NODE_UNREACHABLE' && !isRefusal;
}

function behindPooler(label: string): YardError {
  const hint = "give the server's own address (docs/rebalancing.md#poolers).";
  return new YardError(
    'PGYARD_POOLER',
    `${label} is behind a connection pooler, which a move cannot work through.`,
    hint,
  );
}
