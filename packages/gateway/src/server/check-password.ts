import { asError, describeError, sqlStateOf, within } from '@pgyard/errors';
import pg from 'pg';
import { FatalError } from '../protocol/errors';

const CONNECT_MS = 5000;
const GOODBYE_MS = 1000;
/** The server is starting or stopping. */
const NOT_NOW = '57P03';

/**
 * Has the first of these servers that answers judge a login. Rejects with its refusal. Otherwise it gives the server, and
 * whether that has asked for the password at all.
 */
export async function checkPassword(
  servers: readonly pg.ClientConfig[],
  user: string,
  password: string,
): Promise<{ server: pg.ClientConfig; wasAsked: boolean }> {
  let failure: Error | undefined;
  for (const server of servers) {
    let wasAsked = false;
    // As a function, so that pg never turns to PGPASSWORD or .pgpass.
    const given = (): string => ((wasAsked = true), password);
    const client = new pg.Client({ ...server, user, password: given, connectionTimeoutMillis: CONNECT_MS });
    client.on('error', () => undefined);
    try {
      await client.connect();
      return { server, wasAsked };
    } catch (error) {
      const state = sqlStateOf(error);
      if (state !== undefined && state !== NOT_NOW) throw error;
      if (wasAsked && password === '') throw new FatalError('28P01', 'empty password returned by client');
      failure ??= asError(error);
    } finally {
      await within(GOODBYE_MS, client.end()).catch(() => undefined);
    }
  }
  throw new FatalError(NOT_NOW, `no server of the home shard answers: ${failure && describeError(failure)}`);
}
