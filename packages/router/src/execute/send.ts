import type pg from 'pg';
import type { Lease } from '../session/lease';
import type { Request } from '../session/request';
import type { Session } from '../session/session';

/** Sends the caller's own statement. For a submittable, which reports to the caller itself, it gives no result. */
export function send(
  session: Session,
  lease: Lease,
  request: Request,
  onEnd: () => void,
): Promise<pg.QueryResult | undefined> {
  const { connection } = lease;
  const { text, values, options, submittable } = request;
  connection.client._types = session.types;
  if (submittable) {
    if (connection.failure) return Promise.reject(connection.failure);
    request.state = 'submitted';
    return connection.submit(submittable, onEnd).then(() => undefined);
  }
  // pg copies a config object property by property, which a plain text and values are spared.
  if (!options) return connection.run(text, values);
  const stored = options.name === undefined ? undefined : connection.client.connection.parsedStatements[options.name];
  // Another client may have used this name, on this connection, for something else.
  const name = stored === undefined || stored === text ? options.name : undefined;
  const queryMode = options.name ? 'extended' : options.queryMode;
  return connection.run({ ...options, text, values, name, queryMode } as pg.QueryConfig);
}
