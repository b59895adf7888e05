import type { ShardName } from '@pgyard/shard-map';
import pg from 'pg';
import type { ShardConnection } from '../shard-access';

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
  readonly stream: { cork?(): void; uncork?(): void };
  parse(message: { text: string; types?: readonly number[] | undefined }): void;
  bind(message: { portal: string; values?: unknown; binary?: boolean | undefined }): void;
  describe(message: { type: 'S' | 'P'; name: string }): void;
  execute(message: { portal: string; rows: number }): void;
  close(message: { type: 'P'; name: string }): void;
  flush(): void;
  sync(): void;
}

interface Request {
  readonly send: (protocol: Protocol) => void;
  readonly reply: Reply;
  readonly watch: RowWatcher | undefined;
  readonly settle: (error?: Error) => void;
  dropping: boolean;
}

const PORTAL = 'pgyard_scatter';

/**
 * One shard's connection, for the length of one scatter. Unlike pg's own queries it can describe a statement without
 * running it, and run others while a portal stands open. It takes one request at a time, in the order asked.
 */
export class Wire {
  /** Set by pg when `query_timeout` is, to stop its timer. */
  callback?: () => void;
  /** Undoes what an open portal did to the session, should the scatter end before it does. */
  beforeClosing: BoundStatement | undefined;
  /** `attached` while pg's client hands us its messages; `syncing` once ReadyForQuery is on its way. */
  private state: 'idle' | 'attached' | 'syncing' | 'dead' = 'idle';
  private protocol: Protocol | undefined;
  private request: Request | undefined;
  private portalOpen = false;
  private queue: Promise<unknown> = Promise.resolve();
  private failure: Error | undefined;
  private whenIdle: (() => void)[] = [];

  constructor(
    readonly shard: ShardName,
    private readonly connection: ShardConnection,
    /** Called when it fails with no request to reject yet: between requests, or while rows are being dropped. */
    private readonly onFailure: (error: Error) => void,
  ) {}

  get busy(): boolean {
    return this.request !== undefined;
  }

  describe({ sql, types }: BoundStatement): Promise<Reply> {
    return this.enqueue((protocol) => {
      protocol.parse({ text: sql, types });
      protocol.describe({ type: 'S', name: '' });
    });
  }

  /** Runs a statement to its end. */
  run(statement: BoundStatement, watch?: RowWatcher): Promise<Reply> {
    return this.enqueue((protocol) => start(protocol, statement, '', 0), watch);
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

  /** Turns away further requests, lets the one under way end, and resolves once the connection is idle or dead. */
  async close(): Promise<void> {
    this.failure ??= new Error('the scatter has ended');
    await this.queue;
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
    this.protocol.on('parameterDescription', this.handleParameters);
    this.protocol.on('readyForQuery', this.handleReady).on('end', this.handleEnd);
    this.state = 'attached';
    this.send();
  }

  handleRowDescription({ fields }: { fields: pg.FieldDef[] }): void {
    if (this.request) this.request.reply.fields = fields;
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
    // pg leaves this call out after an error, so `handleReady` listens to the connection instead.
  }

  handleError(error: Error): void {
    if (this.state === 'dead') return;
    Object.assign(error, { shard: this.shard });
    if (!this.request) this.onFailure(error);
    this.failure ??= error;
    // Severities are translated, so a fatal error may show itself only as the end of the connection.
    if (!(error instanceof pg.DatabaseError) || error.severity === 'FATAL') return this.destroy(error);
    if (this.state === 'attached') this.sync();
    this.settle(error);
  }

  private readonly handleParameters = ({ dataTypeIDs }: { dataTypeIDs: number[] }): void => {
    if (this.request) this.request.reply.parameterTypes = dataTypeIDs;
  };

  private readonly handleReady = (): void => {
    this.detach('idle');
    this.settle(this.request?.dropping ? this.failure : undefined);
  };

  private readonly handleEnd = (): void => {
    this.handleError(new Error('Connection terminated unexpectedly'));
  };

  private enqueue(send: Request['send'], watch?: RowWatcher): Promise<Reply> {
    const result = this.queue.then(
      () =>
        new Promise<Reply>((resolve, reject) => {
          if (this.failure) return reject(this.failure);
          const reply: Reply = { fields: [], parameterTypes: [], rows: [], done: false };
          this.request = {
            send,
            reply,
            watch,
            dropping: false,
            settle: (error) => (error ? reject(error) : resolve(reply)),
          };
          if (this.state === 'attached') this.send();
          else this.connection.client.query(this);
        }),
    );
    this.queue = result.catch(() => undefined);
    return result;
  }

  private send(): void {
    const { protocol, request } = this;
    if (!protocol || !request) return;
    protocol.stream.cork?.();
    request.send(protocol);
    // Outside a transaction block, Sync would close the portal.
    if (this.portalOpen) protocol.flush();
    else this.sync();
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
  }

  private detach(state: 'idle' | 'dead'): void {
    this.state = state;
    this.portalOpen = false;
    this.protocol?.off('parameterDescription', this.handleParameters);
    this.protocol?.off('readyForQuery', this.handleReady).off('end', this.handleEnd);
    this.callback?.();
    this.callback = undefined;
    for (const resolve of this.whenIdle.splice(0)) resolve();
  }
}

function start(protocol: Protocol, { sql, types, values, binary }: BoundStatement, portal: string, rows: number): void {
  protocol.parse({ text: sql, types });
  protocol.bind({ portal, values, binary });
  protocol.describe({ type: 'P', name: portal });
  protocol.execute({ portal, rows });
}
