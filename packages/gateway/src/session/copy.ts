import { once } from 'node:events';
import { copyOptionsOf, deparse, type Route, type Statement } from '@pgyard/planner';
import { CopySource, type RawClient } from '@pgyard/router/internal';
import type { CopyStmt } from 'libpg-query';
import pg from 'pg';
import { readString } from '../protocol/client-messages';
import { FatalError } from '../protocol/errors';
import type { Connection } from './connection';

const COLUMNS_SQL = `select pg_catalog.count(*) from pg_catalog.pg_attribute
  where attrelid = $1::pg_catalog.regclass and attnum > 0 and not attisdropped and attgenerated = ''`;
const BINARY_HEADER_BYTES = 19;

/** Its COPY, if the data comes from the client or goes to it. */
export function clientCopyOf({ parsed }: Statement): CopyStmt | undefined {
  const copy = parsed && 'CopyStmt' in parsed.tree ? parsed.tree.CopyStmt : undefined;
  return copy?.filename === undefined ? copy : undefined;
}

/** Runs a COPY FROM STDIN or TO STDOUT, and gives its command tag. */
export async function runCopy(connection: Connection, copy: CopyStmt, text: string, route?: Route): Promise<string> {
  const isBinary = copyOptionsOf(copy).format === 'binary';
  const columns = await countColumns(connection.client, copy);
  const begin = (): void => connection.writer.copyResponse(copy.is_from === true, isBinary, columns);
  const call = { text, route };
  return (
    (await (copy.is_from ? copyIn(connection, call, begin) : copyOut(connection, call, begin, isBinary))) ?? 'COPY'
  );
}

type Call = { readonly text: string; readonly route: Route | undefined };

async function countColumns(client: RawClient, { relation, attlist, query }: CopyStmt): Promise<number> {
  const text = query && deparse(query);
  if (text) return (await client.describe(client.analyse(text), [])).fields.length;
  if (!relation) return 0;
  const name = [relation.schemaname ?? [], relation.relname ?? []].flat().map(pg.escapeIdentifier).join('.');
  // Also with a list of columns, since a client must hear that there is no such table before it sends data.
  const [[count] = []] = await client.ask(COLUMNS_SQL, [name]);
  return attlist?.length ?? Number(count);
}

async function copyIn(connection: Connection, call: Call, begin: () => void): Promise<string | undefined> {
  const source = new CopySource();
  const over = new AbortController();
  begin();
  connection.writer.flush();
  const feeding = feed(connection, source, over.signal).catch((error: unknown) => {
    source.giveUp('the connection failed');
    throw error;
  });
  const running = connection.client.run({ ...call, copyFrom: source }).finally(() => over.abort());
  const [fed, ran] = await Promise.allSettled([feeding, running]);
  if (fed.status === 'rejected') throw fed.reason;
  if (ran.status === 'rejected') throw ran.reason;
  return ran.value[0]?.tag;
}

/** Until the data ends, or the statement fails. The session passes over what the client sends of it after that. */
async function feed({ reader }: Connection, source: CopySource, over: AbortSignal): Promise<void> {
  let wake: ((hasMessage: boolean) => void) | undefined;
  over.addEventListener('abort', () => wake?.(false));
  while (!over.aborted) {
    const message = reader.take();
    if (!message) {
      const isThere = await new Promise((resolve, reject) => void reader.arrival().then((wake = resolve), reject));
      if (!isThere) return source.giveUp('the client has left');
    } else if (message.kind === 'copy-data') {
      source.add(message.body);
      if (source.isFull) await once(source, 'drain', { signal: over }).catch(() => undefined);
    } else if (message.kind === 'copy-done') return source.end();
    else if (message.kind === 'copy-fail') return source.giveUp(readString(message));
    else if (message.kind !== 'sync' && message.kind !== 'flush')
      throw new FatalError('08P01', 'unexpected message type during COPY from stdin');
  }
}

async function copyOut(
  { client, writer }: Connection,
  call: Call,
  begin: () => void,
  isBinary: boolean,
): Promise<string | undefined> {
  let hasBegun = false;
  /** Clients expect it in one message with the first row. */
  let header: Buffer | undefined;
  const copyTo = (row: Buffer): Promise<void> | undefined => {
    const isFirst = !hasBegun;
    hasBegun = true;
    if (isFirst) begin();
    if (isFirst && isBinary && row.length === BINARY_HEADER_BYTES) return void (header = Buffer.from(row));
    writer.copyData(header ? Buffer.concat([header, row]) : row);
    header = undefined;
    return writer.room();
  };
  const [result] = await client.run({ ...call, copyTo });
  if (!hasBegun) begin();
  writer.signal('copy-done');
  return result?.tag;
}
