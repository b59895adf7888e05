import { EventEmitter } from 'node:events';
import { sqlStateOf, YardError } from '@pgyard/errors';
import type { ScatterPlan } from '@pgyard/planner';
import type pg from 'pg';
import type { ShardAccess } from '../shard-access';
import type { ScatterRequest } from './scatter-request';
import { openScatter, type ScatterRows } from './scatter-rows';
import type { RawRow } from './wire';

/** What pg's client calls on a pg-cursor, a pg-query-stream or a pg.Query. */
interface Reader {
  readonly _result?: object;
  submit(connection: unknown): Error | null | void;
  handleRowDescription(message: { fields: pg.FieldDef[] }): void;
  handleDataRow(message: { fields: RawRow }): void;
  handlePortalSuspended(connection: unknown): void;
  handleCommandComplete(message: { text: string }, connection: unknown): void;
  handleReadyForQuery(connection: unknown): void;
  handleError(error: unknown, connection: unknown): void;
}

type Message = { readonly kind: 'describe' | 'sync' } | { readonly kind: 'execute'; readonly rows: number };

/**
 * Feeds a submittable from a scatter, as its reads ask. Resolves once it has ended, failed or been closed and every
 * connection is idle or destroyed. Errors go to the submittable.
 */
export async function streamScatter(
  plan: ScatterPlan,
  submittable: pg.Submittable,
  request: ScatterRequest,
  access: ShardAccess,
  onOpen: () => void,
): Promise<void> {
  const reader = submittable as unknown as Reader;
  const connection = new StandInConnection();
  let rows: ScatterRows | undefined;
  try {
    const refused = reader.submit(connection);
    if (refused) throw refused;
    rows = await openScatter(plan, request, access);
    onOpen();
    if (request.partial && reader._result) Object.assign(reader._result, { missingShards: rows.missingShards });
    rows.failure.catch((error: unknown) => connection.interrupt(error));
    await serve(reader, connection, rows);
    await rows.close();
  } catch (error) {
    await rows?.close();
    reader.handleError(namingItsShard(error), connection);
    connection.becomeReady();
    return;
  }
  reader.handleReadyForQuery(connection);
  connection.becomeReady();
}

/** A server's error and our own pass as they are. */
function namingItsShard(error: unknown): unknown {
  if (!(error instanceof Error && 'shard' in error) || error instanceof YardError || sqlStateOf(error)) return error;
  const lost = new YardError(
    'PGYARD_CONNECTION_LOST',
    `the connection to shard "${String(error.shard)}" failed while its rows were being read: ${error.message}.`,
    'the rows so far are not the whole answer: run the statement again.',
    { cause: error },
  );
  return Object.assign(lost, { shard: error.shard });
}

/** Answers the reader's messages as a server would, up to its Sync. */
async function serve(reader: Reader, connection: StandInConnection, rows: ScatterRows): Promise<void> {
  let batch: RawRow[] | undefined = [];
  let position = 0;
  for (let message = await connection.receive(); message.kind !== 'sync'; message = await connection.receive()) {
    if (message.kind !== 'execute') {
      reader.handleRowDescription({ fields: rows.fields });
      connection.emit('rowDescription');
      continue;
    }
    let sent = 0;
    while (batch && (message.rows <= 0 || sent < message.rows)) {
      const row = batch[position++];
      if (row) {
        reader.handleDataRow({ fields: row });
        sent++;
      } else {
        batch = await rows.next();
        position = 0;
      }
    }
    if (batch) reader.handlePortalSuspended(connection);
    else reader.handleCommandComplete({ text: `SELECT ${sent}` }, connection);
  }
}

/** Stands where pg's Connection would, and queues what the reader sends. The statement itself is already planned. */
class StandInConnection extends EventEmitter {
  readonly stream = {};
  readonly parsedStatements = {};
  readonly submittedNamedStatements = {};
  private readonly messages: Message[] = [];
  private interruption: { readonly error: unknown } | undefined;
  private wake: (() => void) | undefined;
  private ready = false;

  parse(): void {}
  bind(): void {}
  close(): void {}
  flush(): void {}

  describe(): void {
    this.post({ kind: 'describe' });
  }

  execute({ rows }: { rows?: number | string }): void {
    this.post({ kind: 'execute', rows: Number(rows ?? 0) });
  }

  sync(): void {
    this.post({ kind: 'sync' });
  }

  query(): void {
    this.describe();
    this.execute({});
    this.sync();
  }

  async receive(): Promise<Message> {
    for (;;) {
      if (this.interruption) throw this.interruption.error;
      const message = this.messages.shift();
      if (message) return message;
      await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }

  interrupt(error: unknown): void {
    this.interruption ??= { error };
    this.wake?.();
  }

  becomeReady(): void {
    this.ready = true;
    this.emit('readyForQuery');
  }

  override once(event: string | symbol, listener: () => void): this {
    // A cursor that is closed after an error waits for this, however long ago it came.
    if (event === 'readyForQuery' && this.ready) setImmediate(listener);
    else super.once(event, listener);
    return this;
  }

  private post(message: Message): void {
    this.messages.push(message);
    this.wake?.();
  }
}
