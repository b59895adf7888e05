import type { ShardName } from '@pgyard/shard-map';
import pg from 'pg';
import type { Connection } from './connection';
import { encodeStatement } from './messages';

export type RawRow = (string | null)[];

export interface BoundStatement {
  readonly sql: string;
  readonly types?: readonly number[];
  readonly values?: readonly (string | Buffer | null)[];
  readonly binary?: boolean;
}

export interface Reply {
  /** Empty when a portal is read again. */
  fields: pg.FieldDef[];
  parameterTypes: number[];
  readonly rows: RawRow[];
  /** The portal has no more rows. */
  done: boolean;
}

/** Sees each row as it arrives. If it throws, the request fails and its other rows are dropped. */
export type RowWatcher = (row: RawRow) => void;

/** The part of pg's Connection that speaks the extended protocol, which its own types misdescribe. */
interface Protocol extends NodeJS.EventEmitter {
  readonly stream: { cork?(): void; uncork?(): void; write(bytes: Buffer): void };
  query(text: string): void;
  parse(message: { text: string; types?: readonly number[] | undefined }): void;
  bind(message: { portal: string; values?: unknown; binary?: boolean | undefined }): void;
  describe(message: { type: 'S' | 'P'; name: string }): void;
  execute(message: { portal: string; rows: number }): void;
  close(message: { type: 'P'; name: string }): void;
  flush(): void;
  sync(): void;
}

interface WireRequest {
  readonly send: (protocol: Protocol) => void;
  readonly reply: Reply;
  readonly watch: RowWatcher | undefined;
  readonly settle: (error?: Error) => void;
  /** It only asks for a statement's columns. */
  readonly describes: boolean;
  dropping: boolean;
}

const PORTAL = 'pgyard_scatter';
/** Only work that nobody waits for any more gets it, and a stack trace for each shard would cost as much as the rest. */
const ENDED = new Error('the scatter has ended');

/**
 * One shard's connection, for the length of one scatter. Unlike pg's own queries it can describe a statement without
 * running it, and run others while a portal stands open. It takes one request at a time, in the order asked.
 */
export class Wire {
  /** Undoes what an open portal did to the session, should the scatter end before it does. */
  beforeClosing: BoundStatement | undefined;
  /** `attached` while pg's client hands us its messages; `syncing` once ReadyForQuery is on its way. */
  private state: 'idle' | 'attached' | 'syncing' | 'dead' = 'idle';
  private protocol: Protocol | undefined;
  private request: WireRequest | undefined;
  private portalOpen = false;
  private readonly waiting: WireRequest[] = [];
  private stopListening: (() => void) | undefined;
  private whenSettled: (() => void)[] = [];
  private failure: Error | undefined;
  private whenIdle: (() => void)[] = [];

  constructor(
    readonly shard: ShardName,
    private readonly connection: Connection,
    /** Called when it fails with no request to reject yet: between requests, or while rows are being dropped. */
    private readonly onFailure: (error: Error) => void,
  ) {}

  get busy(): boolean {
    return this.request !== undefined;
  }

  describe({ sql, types }: BoundStatement): Promise<Reply> {
    const send = (protocol: Protocol): void => {
      this.listen(protocol);
      protocol.parse({ text: sql, types });
      protocol.describe({ type: 'S', name: '' });
    };
    return this.enqueue(send, undefined, true);
  }

  /** Runs a statement to its end. */
  run(statement: BoundStatement, watch?: RowWatcher): Promise<Reply> {
    return this.enqueue((protocol) => {
      if (this.portalOpen || statement.binary) return start(protocol, statement, '', 0);
      const { sql, values, types } = statement;
      // Either of these ends with ReadyForQuery.
      this.state = 'syncing';
      if (values?.length) protocol.stream.write(encodeStatement(sql, values, undefined, types));
      else protocol.query(sql);
    }, watch);
  }

  /** Starts a statement whose rows `fetch` goes on to read. */
  open(statement: BoundStatement, rows: number, watch?: RowWatcher): Promise<Reply> {
    return this.enqueue((protocol) => {
      if (this.portalOpen) protocol.close({ type: 'P', name: PORTAL });
      this.portalOpen = true;
      start(protocol, statement, PORTAL, rows);
    }, watch);
  }

  fetch(rows: number, watch?: RowWatcher): Promise<Reply> {
    return this.enqueue((protocol) => protocol.execute({ portal: PORTAL, rows }), watch);
  }

  /** Closes it at once, if that takes no message and no wait. */
  closeIfIdle(): boolean {
    if (this.request || this.state === 'attached' || this.state === 'syncing') return false;
    this.failure ??= ENDED;
    return true;
  }

  /** Turns away further requests, lets the one under way end, and resolves once the connection is idle or dead. */
  async close(): Promise<void> {
    this.failure ??= ENDED;
    if (this.request) await new Promise<void>((resolve) => this.whenSettled.push(resolve));
    if (this.state === 'attached') {
      this.protocol?.close({ type: 'P', name: PORTAL });
      if (this.protocol && this.beforeClosing) start(this.protocol, this.beforeClosing, '', 0);
      this.sync();
    }
    if (this.state === 'syncing') await new Promise<void>((resolve) => this.whenIdle.push(resolve));
  }

  cancel(): Promise<void> {
    return this.connection.cancel();
  }

  destroy(reason: Error): void {
    if (this.state === 'dead') return;
    this.failure ??= reason;
    this.detach('dead');
    this.connection.destroy(reason);
    this.settle(reason);
  }

  // What follows is pg's Submittable.

  submit(connection: pg.Connection): void {
    if (this.state === 'dead') return;
    this.protocol = connection as unknown as Protocol;
    this.state = 'attached';
    this.send();
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    if (!this.request) return;
    this.request.reply.fields = fields;
    // Beside an open portal no Sync was sent, so nothing follows the description.
    if (this.request.describes && this.state === 'attached') this.settle(undefined);
  }

  handleDataRow({ fields }: { fields: RawRow }): void {
    const { request } = this;
    if (!request || request.dropping) return;
    try {
      request.watch?.(fields);
      request.reply.rows.push(fields);
    } catch (error) {
      request.dropping = true;
      request.reply.rows.length = 0;
      this.failure ??= error as Error;
      this.onFailure(error as Error);
    }
  }

  handlePortalSuspended(): void {
    this.settle(this.request?.dropping ? this.failure : undefined);
  }

  handleCommandComplete(): void {
    if (this.request) this.request.reply.done = true;
    if (this.state === 'attached') this.handlePortalSuspended();
  }

  handleEmptyQuery(): void {
    this.handleCommandComplete();
  }

  handleReadyForQuery(): void {
    if (!this.stopListening) this.handleReady();
  }

  handleError(error: Error): void {
    if (this.state === 'dead') return;
    Object.assign(error, { shard: this.shard });
    if (!this.request) this.onFailure(error);
    this.failure ??= error;
    // Severities are translated, so a fatal error may show itself only as the end of the connection.
    if (!(error instanceof pg.DatabaseError) || error.severity === 'FATAL') return this.destroy(error);
    if (this.protocol) this.listen(this.protocol);
    if (this.state === 'attached') this.sync();
    this.settle(error);
  }

  /** For what pg's client does not pass on: parameter types, and after an error all else. */
  private listen(protocol: Protocol): void {
    if (this.stopListening) return;
    const onParameters = ({ dataTypeIDs }: { dataTypeIDs: number[] }): void => {
      if (this.request) this.request.reply.parameterTypes = dataTypeIDs;
    };
    const onReady = (): void => this.handleReady();
    // pg has reported the end already, and only that error counts as a connection failure further up.
    const onEnd = (): void =>
      this.handleError(this.connection.failure ?? new Error('Connection terminated unexpectedly'));
    protocol.on('parameterDescription', onParameters).on('readyForQuery', onReady).on('end', onEnd);
    this.stopListening = () => {
      protocol.off('parameterDescription', onParameters).off('readyForQuery', onReady).off('end', onEnd);
    };
  }

  private handleReady(): void {
    this.detach('idle');
    this.settle(this.request?.dropping ? this.failure : undefined);
  }

  private enqueue(send: WireRequest['send'], watch?: RowWatcher, describes = false): Promise<Reply> {
    return new Promise<Reply>((resolve, reject) => {
      const reply: Reply = { fields: [], parameterTypes: [], rows: [], done: false };
      this.waiting.push({
        send,
        reply,
        watch,
        describes,
        dropping: false,
        settle: (error) => (error ? reject(error) : resolve(reply)),
      });
      this.sendNext();
    });
  }

  private sendNext(): void {
    if (this.request) return;
    if (this.failure) for (const { settle } of this.waiting.splice(0)) settle(this.failure);
    this.request = this.waiting.shift();
    if (!this.request) return;
    if (this.connection.failure) this.handleError(this.connection.failure);
    else if (this.state === 'attached') this.send();
    else this.connection.enqueue(this);
  }

  private send(): void {
    const { protocol, request } = this;
    if (!protocol || !request) return;
    protocol.stream.cork?.();
    request.send(protocol);
    // Outside a transaction block, Sync would close the portal.
    if (this.portalOpen) protocol.flush();
    else if (this.state === 'attached') this.sync();
    protocol.stream.uncork?.();
  }

  private sync(): void {
    this.state = 'syncing';
    this.protocol?.sync();
  }

  private settle(error: Error | undefined): void {
    const { request } = this;
    this.request = undefined;
    request?.settle(error);
    // Not from within pg's handlers, whose client would take the answer to the next request for this one's.
    if (this.waiting.length > 0) queueMicrotask(() => this.sendNext());
    for (const resolve of this.whenSettled.splice(0)) resolve();
  }

  private detach(state: 'idle' | 'dead'): void {
    this.state = state;
    this.portalOpen = false;
    this.stopListening?.();
    this.stopListening = undefined;
    for (const resolve of this.whenIdle.splice(0)) resolve();
  }
}

function start(protocol: Protocol, { sql, types, values, binary }: BoundStatement, portal: string, rows: number): void {
  protocol.parse({ text: sql, types });
  protocol.bind({ portal, values, binary });
  protocol.describe({ type: 'P', name: portal });
  protocol.execute({ portal, rows });
}
