import { queryWithExactOutput, restoringSettings, unsupported, type OutputSettings } from '@pgyard/planner';
import type pg from 'pg';
import { runPrepared } from '../multiplex/run-prepared';
import type { Lease } from '../session/lease';
import { onlyShapesRows, unnamed, type Request } from '../session/request';
import type { Session } from '../session/session';
import { OidTranslation } from './oid-translation';

type Outcome = pg.QueryResult | undefined;

/** Sends the caller's own statement. For a submittable, which reports to the caller itself, it gives no result. */
export function send(session: Session, lease: Lease, request: Request, onEnd: () => void): Promise<Outcome> {
  session.sends++;
  if (request.ownedOnly) request = withText(request, request.ownedOnly(request.text, lease.shard.name));
  if (request.exactDespite) return sendExactly(session, lease, request, request.exactDespite);
  return lease.shard.isHome
    ? sendAsItIs(session, lease, request, onEnd)
    : sendTranslated(session, lease, request, onEnd);
}

async function sendExactly(
  session: Session,
  lease: Lease,
  request: Request,
  settings: OutputSettings,
): Promise<Outcome> {
  const text = queryWithExactOutput(request.text);
  if (text === undefined) {
    throw unsupported(
      'this write carries values between servers as text, which DateStyle or extra_float_digits make inexact, and it has syntax that pgyard cannot rewrite.',
      'reset those settings for this statement.',
    );
  }
  const exact = { ...request, text, ownedOnly: undefined, exactDespite: undefined };
  const result = await send(session, lease, exact, () => undefined);
  const { sql, values } = restoringSettings(settings);
  if (lease.inTransaction) await lease.connection.rows(sql, values);
  return result;
}

export function withText(request: Request, text: string): Request {
  if (text === request.text) return request;
  const submittable = request.submittable as { cursor?: object } | undefined;
  if (!submittable) return { ...request, text, options: unnamed(request.options) };
  Object.assign(submittable.cursor ?? submittable, { text }, 'name' in submittable && { name: undefined });
  // It keeps its request, whose state says who reports its outcome.
  return Object.assign(request, { text });
}

function sendAsItIs(session: Session, { connection }: Lease, request: Request, onEnd: () => void): Promise<Outcome> {
  const { text, values, options, submittable } = request;
  connection.client._types = session.types;
  if (submittable) {
    if (connection.failure) return Promise.reject(connection.failure);
    if (request.state === 'abandoned') return Promise.resolve(undefined);
    request.state = 'submitted';
    return connection.submit(submittable, onEnd).then(() => undefined);
  }
  // Behind a pooler the next statement may reach another backend.
  if (request.repeat?.statement.text === text && !connection.isPooled)
    return runPrepared(connection, request, request.repeat);
  if (!options || onlyShapesRows(options)) return connection.exchange(text, values, options);
  const stored = options.name === undefined ? undefined : connection.client.connection.parsedStatements[options.name];
  // Another client may have used this name, on this connection, for something else.
  const name = stored === undefined || stored === text ? options.name : undefined;
  const queryMode = options.name ? 'extended' : options.queryMode;
  return connection.run({ ...options, text, values, name, queryMode } as pg.QueryConfig);
}

async function sendTranslated(session: Session, lease: Lease, request: Request, onEnd: () => void): Promise<Outcome> {
  const { shard, node, connection } = lease;
  const { schema, topology } = session.router;
  const oids =
    schema.oids.peek(shard) ??
    (await session.running.wait('a look-up of types', schema.oids.load(shard, node, topology.map)));
  const translation = (connection.translation = new OidTranslation(oids, request.submittable !== undefined));
  let result: Outcome;
  try {
    result = await sendAsItIs(session, lease, request, onEnd);
  } finally {
    connection.translation = undefined;
  }
  return translation.unknown ? translation.complete(session, lease, request, result) : result;
}
