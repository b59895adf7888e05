import { sqlStateOf } from '@pgyard/errors';
import type { Statement } from '@pgyard/planner';
import { serverError } from '@pgyard/router/internal';
import pg from 'pg';
import type { Execute } from '../protocol/client-messages';
import { FatalError } from '../protocol/errors';
import type { Portal } from './portals';
import { checkNotFailed, isAsDescribed, resultTypeChanged } from './prepared-statement';
import { complete, givesRows, isSelect } from './results';
import { RowSender } from './row-sender';
import type { RowStream } from './row-stream';
import type { SessionState } from './session-state';

export interface Execution extends Execute {
  /** Only a Sync follows, so that outside a transaction block it commits by itself. */
  readonly isLast: boolean;
  /** A Describe of its portal is to be answered from its result. */
  readonly owesDescription: boolean;
}

const NEEDS_NO_BLOCK = '25001';
const UNNAMED_CURSOR = 'pgyard_unnamed_portal';

/** Answers an Execute message. */
export async function executePortal(state: SessionState, portal: Portal, execution: Execution): Promise<void> {
  const { client, writer } = state.connection;
  const own = portal.state;
  if (own.kind !== 'ready') checkNotFailed(client);
  switch (own.kind) {
    case 'ready':
      return execution.isLast ? start(state, portal, execution) : startAmongOthers(state, portal, execution);
    case 'suspended':
      if (portal.binary?.needsServer) await state.portals.freeClient();
      return sendRows(state, portal, own.rows, execution.maxRows);
    case 'cursor':
      return fetch(state, own.name, execution.maxRows, portal);
    case 'done':
      if (!own.gaveRows) throw serverError('55000', `portal "${execution.portal}" cannot be run`);
      return complete(writer, withCount(own.tag, 0));
  }
}

/** Also for a cursor that DECLARE has made, which the protocol takes for a portal. */
export async function fetch(state: SessionState, name: string, maxRows: number, portal?: Portal): Promise<void> {
  const { connection, portals } = state;
  await portals.freeClient();
  const text = `FETCH FORWARD ${maxRows === Infinity ? 'ALL' : maxRows} FROM ${pg.escapeIdentifier(name)}`;
  const rows = new RowSender(connection, state.stream({ text }), portal?.binary);
  if (portal?.binary?.needsServer) await rows.stream.hold(portals.room);
  await rows.start();
  if (portal?.fields && !isAsDescribed(rows.stream.fields, portal.fields)) throw resultTypeChanged();
  const count = await rows.send(Infinity);
  if (count === maxRows) connection.writer.signal('portal-suspended');
  else connection.writer.commandComplete(`SELECT ${count}`);
}

/** As on a server, a statement such as VACUUM commits at once if it is the first. */
async function startAmongOthers(state: SessionState, portal: Portal, execution: Execution): Promise<void> {
  const { statement } = portal.prepared;
  await state.portals.freeClient();
  const isFirst = await state.implicit.open(statement);
  try {
    await start(state, portal, execution);
  } catch (error) {
    if (!isFirst || statement.action.kind === 'query' || sqlStateOf(error) !== NEEDS_NO_BLOCK) throw error;
    await state.implicit.end('rollback');
    await start(state, portal, execution);
  }
}

async function start(state: SessionState, portal: Portal, execution: Execution): Promise<void> {
  const { connection } = state;
  const { client, writer } = connection;
  const { statement } = portal.prepared;
  if (execution.maxRows < Infinity && (await declareCursor(state, portal, execution.portal)))
    return executePortal(state, portal, execution);
  const { writeCount } = client;
  const stream = await state.start(statement, portal.call);
  if (typeof stream === 'string') {
    portal.state = { kind: 'done', tag: stream, gaveRows: false };
    return complete(writer, stream);
  }
  const rows = new RowSender(connection, stream, portal.binary);
  try {
    if (portal.binary?.needsServer) await stream.hold(state.portals.room);
    await rows.start();
    if (portal.fields && !isAsDescribed(stream.fields, portal.fields)) throw resultTypeChanged();
    if (execution.owesDescription) describeResult(state, stream, statement);
    await sendRows(state, portal, rows, execution.maxRows);
  } catch (error) {
    const hasCommitted =
      stream.results.length > 0 && client.transactionStatus === 'I' && client.writeCount > writeCount;
    if (!hasCommitted || statement.action.kind === 'set') throw error;
    // After an error a client may send it again.
    const message = `the statement has taken effect, but its result cannot be sent: ${(error as Error).message}`;
    throw new FatalError('08007', message);
  }
}

function describeResult({ connection: { writer } }: SessionState, stream: RowStream, statement: Statement): void {
  if (givesRows(stream, statement)) writer.rowDescription(stream.fields, []);
  else writer.signal('no-data');
}

async function sendRows(state: SessionState, portal: Portal, rows: RowSender, maxRows: number): Promise<void> {
  const { writer } = state.connection;
  const { statement } = portal.prepared;
  const count = await rows.send(maxRows);
  if (count === maxRows) {
    portal.state = { kind: 'suspended', rows };
    return writer.signal('portal-suspended');
  }
  const following = state.follow(statement);
  if (following) await following;
  const [tag, gaveRows] = [rows.stream.results[0]?.tag, givesRows(rows.stream, statement)];
  portal.state = { kind: 'done', tag, gaveRows };
  complete(writer, gaveRows ? withCount(tag, count) : tag);
}

/** A tag counts the rows of one Execute. */
function withCount(tag: string | undefined, count: number): string | undefined {
  return tag?.replace(/\d+$/, String(count));
}

/**
 * In a transaction, a read of one node that is fetched in parts becomes a cursor there. That works out no more rows than
 * are asked for, and leaves the connection free between fetches.
 */
async function declareCursor(state: SessionState, portal: Portal, portalName: string): Promise<boolean> {
  const { client } = state.connection;
  const { statement } = portal.prepared;
  const { route } = statement;
  if (client.transactionStatus !== 'T' || !isSelect(statement) || route instanceof Error) return false;
  await state.portals.freeClient();
  if (!(await client.readsOneNode(portal.call))) return false;
  const name = portalName || UNNAMED_CURSOR;
  const text = `DECLARE ${pg.escapeIdentifier(name)} NO SCROLL CURSOR FOR ${portal.call.text}`;
  await client.run({ text, values: portal.call.values, route });
  portal.state = { kind: 'cursor', name };
  return true;
}
