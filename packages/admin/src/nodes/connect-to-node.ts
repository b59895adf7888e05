import { AdminConnection, type ConnectionPolicy } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import { ROUTERS_ONLY_SETTING } from '@pgyard/shard-map/internal';
import { DatabaseError } from 'pg';

import { connectionString, type NodeAddress } from './node-address';

export const CONNECT_TIMEOUT_MS = 10_000;
const LOCK_TIMEOUT_MS = 10_000;
// Added to the client's deadline, so that the server's own statement_timeout fires first.
const SILENCE_MARGIN_MS = 2000;

// Rows print alike on every server, and row security raises an error instead of hiding rows from a check. No other
// role's function or operator can stand in for a built-in one.
const SETTINGS = `
  SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL ${ROUTERS_ONLY_SETTING} = off;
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
  '23503':
    'list the table that the reference table points to as a reference table too, or use a superuser and catalog format 2.',
};

/**
 * A connection for a command, which keeps no state between transactions. Run statements within `transaction`, which
 * applies `timeoutMs` to each and makes errors name the node.
 */
export async function connectToNode(name: string, address: NodeAddress, timeoutMs: number): Promise<AdminConnection> {
  const label = `${name} (${address.location})`;
  try {
    const config = {
      connectionString: connectionString(address),
      connectionTimeoutMillis: Math.min(timeoutMs, CONNECT_TIMEOUT_MS),
      fallback_application_name: 'pgyard',
    };
    return await AdminConnection.open(label, config, commandPolicy(label, timeoutMs));
  } catch (cause) {
    throw connectionError(label, cause);
  }
}

function commandPolicy(label: string, timeoutMs: number): ConnectionPolicy {
  return {
    timeoutMs: timeoutMs + SILENCE_MARGIN_MS,
    timeoutMessage: `no answer in ${timeoutMs / 1000} s`,
    begin: `BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL statement_timeout = ${timeoutMs}; ${SETTINGS}`,
    // After any other error the connection may be silent or in mid-copy.
    canRollBack: (error) => error instanceof DatabaseError,
    transactionError(cause) {
      if (cause instanceof YardError) return cause;
      const hint = hintFor(cause) ?? 'correct this and run the command again.';
      return new YardError('PGYARD_NODE_FAILED', `${label}: ${describe(cause)}.`, hint, { cause });
    },
  };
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
