import type pg from 'pg';
import { runPrepared } from '../multiplex/run-prepared';
import { FIRST_USER_OID } from '../schema/home-oids';
import type { Lease } from '../session/lease';
import { unnamed } from '../session/request';
import type { Request } from '../session/request';
import type { Session } from '../session/session';

type Outcome = pg.QueryResult | undefined;

/** An OID for which pg has no parser, so that the value stays text. */
const UNPARSED = 0;

/** Sends the caller's own statement. For a submittable, which reports to the caller itself, it gives no result. */
export function send(session: Session, lease: Lease, request: Request, onEnd: () => void): Promise<Outcome> {
  session.sends++;
  if (request.ownedOnly) request = withText(request, request.ownedOnly(request.text, lease.shard.name));
  return lease.shard.isHome
    ? sendAsItIs(session, lease, request, onEnd)
    : sendTranslated(session, lease, request, onEnd);
}

function withText(request: Request, text: string): Request {
  if (text === request.text) return request;
  const submittable = request.submittable as { cursor?: object } | undefined;
  if (!submittable) return { ...request, text, options: unnamed(request.options) };
  Object.assign(submittable.cursor ?? submittable, { text }, 'name' in submittable && { name: undefined });
  return request;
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
  // pg copies a config object property by property, which a plain text and values are spared.
  if (!options) return connection.run(text, values);
  const stored = options.name === undefined ? undefined : connection.client.connection.parsedStatements[options.name];
  // Another client may have used this name, on this connection, for something else.
  const name = stored === undefined || stored === text ? options.name : undefined;
  const queryMode = options.name ? 'extended' : options.queryMode;
  return connection.run({ ...options, text, values, name, queryMode } as pg.QueryConfig);
}

/** Gives the result's types and tables the OIDs that they have on the home shard, before pg chooses their parsers. */
async function sendTranslated(session: Session, lease: Lease, request: Request, onEnd: () => void): Promise<Outcome> {
  const { shard, node, connection } = lease;
  const { schema, topology } = session.router;
  const oids = schema.oids.peek(shard) ?? (await schema.oids.load(shard, node, topology.map));
  let unknown: Map<pg.FieldDef, number> | undefined;
  connection.onFields = (fields) => {
    for (const field of fields) {
      field.tableID = oids.get(field.tableID) ?? field.tableID;
      if (field.dataTypeID < FIRST_USER_OID) continue;
      const known = oids.get(field.dataTypeID);
      if (known === undefined) (unknown ??= new Map()).set(field, field.dataTypeID);
      field.dataTypeID = known ?? (request.submittable ? field.dataTypeID : UNPARSED);
    }
  };
  let result: Outcome;
  try {
    result = await sendAsItIs(session, lease, request, onEnd);
  } finally {
    connection.onFields = undefined;
  }
  if (!unknown) return result;

  const newer = await schema.oids.load(shard, node, topology.map);
  for (const [field, oid] of unknown) {
    field.dataTypeID = newer.get(oid) ?? oid;
    if (result) parseColumn(result, field, request.options?.types ?? session.types);
  }
  return result;
}

function parseColumn({ fields, rows }: pg.QueryResult, field: pg.FieldDef, types: pg.CustomTypesConfig): void {
  const parse = types.getTypeParser(field.dataTypeID, field.format as 'text') as (text: unknown) => unknown;
  const isShown = fields.findLast(({ name }) => name === field.name) === field;
  for (const row of rows as Record<string, unknown>[]) {
    const key = Array.isArray(row) ? fields.indexOf(field) : isShown ? field.name : undefined;
    if (key !== undefined && row[key] !== null) row[key] = parse(row[key]);
  }
}
