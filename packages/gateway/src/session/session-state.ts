import type { Route, Statement } from '@pgyard/planner';
import type { RawCall } from '@pgyard/router/internal';
import { FatalError } from '../protocol/errors';
import type { Connection } from './connection';
import { clientCopyOf, runCopy } from './copy';
import { ImplicitTransaction } from './implicit-transaction';
import { NamedStatements } from './named-statements';
import { Portals } from './portals';
import { RowStream } from './row-stream';
import { Settings } from './settings';

/**
 * A read-only transaction that has a snapshot on a replica fails at a statement that needs the primary, as pg_dump's
 * does. A tool cannot ask for the primary, so a transaction goes there unless a comment says otherwise.
 */
function onPrimaries({ route: own }: Statement, { route }: RawCall): Route | undefined {
  return own instanceof Error || (own.target ?? route?.target) ? route : { ...route, target: 'primary' };
}

/** What a server would keep for a client and the pool does not, and how each statement bears on it. */
export class SessionState {
  readonly statements = new NamedStatements();
  readonly portals: Portals;
  readonly implicit: ImplicitTransaction;
  readonly settings: Settings;

  constructor(
    readonly connection: Connection,
    startup: ReadonlyMap<string, string>,
  ) {
    const { client } = connection;
    this.portals = new Portals(client);
    this.implicit = new ImplicitTransaction(client);
    this.settings = new Settings(client, startup);
  }

  /** Starts a statement. One that the gateway has answered or seen through itself gives its command tag instead. */
  async start(statement: Statement, call: RawCall): Promise<RowStream | string> {
    const { action } = statement;
    const { client } = this.connection;
    const tag = this.implicit.meet(statement);
    if (tag) return tag;
    await (action.kind === 'commit' || action.kind === 'rollback'
      ? this.closePortals(action.kind)
      : this.portals.freeClient());
    if (client.transactionStatus === 'E') return this.stream(call);
    if (action.kind === 'begin') return this.stream({ ...call, route: onPrimaries(statement, call) });
    if (action.kind === 'deallocate' && action.name && this.statements.delete(action.name)) return 'DEALLOCATE';
    const copy = clientCopyOf(statement);
    return copy ? runCopy(this.connection, copy, call.text, call.route) : this.stream(call);
  }

  /** `start` for a plain query, when the client of the pool is free. */
  stream(call: RawCall): RowStream {
    return (this.portals.latest = new RowStream(this.connection.client, call));
  }

  /** After a statement has succeeded. No promise if there is nothing to do, as is usual. */
  follow(statement: Statement | undefined): Promise<void> | undefined {
    if (
      statement?.action.kind === 'unparsed' &&
      this.portals.latest?.results.some(({ tag }) => tag?.startsWith('COPY'))
    )
      throw new FatalError('0A000', 'this text has run, but the data of its COPY was not sent', 'Send that by itself.');
    if (statement) this.statements.follow(statement);
    return this.settings.follow(statement);
  }

  /** Before ReadyForQuery: commits an implicit transaction. No promise if there is nothing to wait for. */
  finish(): Promise<void> | undefined {
    if (this.implicit.isOpen) return this.closePortals('commit').then(() => this.implicit.end('commit'));
    return this.connection.client.transactionStatus === 'I' ? this.portals.closeAll() : undefined;
  }

  /** After an error, wherever it came from. */
  async fail(): Promise<void> {
    const { client } = this.connection;
    await this.portals.stop()?.catch(() => undefined);
    await this.implicit.end('rollback');
    await (client.transactionStatus === 'I' ? this.portals.closeAll() : client.failTransaction());
  }

  /** If that fails the transaction, a COMMIT must not look like a success. */
  private async closePortals(before: 'commit' | 'rollback'): Promise<void> {
    await this.portals.closeAll()?.catch(async (error: unknown) => {
      if (before === 'rollback') return;
      await this.connection.client.run({ text: 'rollback' });
      throw error;
    });
  }
}
