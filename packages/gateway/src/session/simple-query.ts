import type { Route, Statement } from '@pgyard/planner';
import { withPositionIn, type RawResult } from '@pgyard/router/internal';
import type { MessageWriter } from '../protocol/message-writer';
import { complete, givesRows } from './results';
import { RowSender } from './row-sender';
import type { SessionState } from './session-state';

const ALL_TEXT: readonly boolean[] = [];

/** Answers a Query message, but for its ReadyForQuery. */
export async function runQuery(state: SessionState, text: string): Promise<void> {
  const { client, writer } = state.connection;
  state.statements.delete('');
  const closing = state.portals.close('');
  if (closing) await closing;
  const isPlain = !state.portals.latest?.isRunning && client.isKnownQuery(text);
  const whole = isPlain ? undefined : client.analyse(text);
  // The router answers a script of that one shape in a way of its own.
  const isScript = whole?.action.kind === 'script' && !whole.caughtInsert;
  const tag = await (isScript ? runScript(state, whole) : runStatement(state, whole, text, undefined));
  // A client must not hear that the last statement is complete, if its commit fails.
  const finishing = state.finish();
  if (finishing) await finishing;
  complete(writer, tag);
}

async function runScript(state: SessionState, script: Statement): Promise<string | undefined> {
  const { route, parts } = script;
  if (route instanceof Error) throw route;
  let tag: string | undefined;
  for (const part of parts) {
    if (part !== parts[0]) complete(state.connection.writer, tag);
    await state.connection.writer.room();
    try {
      await state.portals.freeClient();
      await state.implicit.open(part, route);
      tag = await runStatement(state, part, part.text, route);
    } catch (error) {
      throw withPositionIn(script, part, error);
    }
  }
  return tag;
}

/** Sends all but its command tag, which it gives. `statement` is undefined for a plain query. */
async function runStatement(
  state: SessionState,
  statement: Statement | undefined,
  text: string,
  route: Route | undefined,
): Promise<string | undefined> {
  const { connection } = state;
  const stream = statement ? await state.start(statement, { text, route }) : state.stream({ text });
  if (typeof stream === 'string') return stream;
  const rows = new RowSender(connection, stream, undefined);
  await rows.start();
  // Parsing each write that has other literals than the last would cost more than running it.
  const mayHaveNoColumns = stream.fields.length === 0 && (stream.results[0]?.tag?.startsWith('SELECT') ?? true);
  if (givesRows(stream, mayHaveNoColumns ? (statement ?? connection.client.analyse(text)) : undefined))
    connection.writer.rowDescription(stream.fields, ALL_TEXT);
  await rows.send(Infinity);
  const following = state.follow(statement);
  if (following) await following;
  return stream.results.length > 1 ? sendRest(connection.writer, stream.results) : stream.results[0]?.tag;
}

/** For a text of several statements that the router has run whole. The first one's rows have been sent. */
function sendRest(writer: MessageWriter, [first, ...rest]: readonly RawResult[]): string | undefined {
  let tag = first?.tag;
  for (const result of rest) {
    complete(writer, tag);
    if (result.fields.length > 0) writer.rowDescription(result.fields, ALL_TEXT);
    for (const row of result.rows) writer.dataRow(row);
    tag = result.tag;
  }
  return tag;
}
