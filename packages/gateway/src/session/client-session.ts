import type pg from 'pg';
import { MAX_UNSENT_BYTES } from '../limits';
import { readString, type Message } from '../protocol/client-messages';
import { errorFields, FatalError, noticeFields, notSupported } from '../protocol/errors';
import type { Connection } from './connection';
import { ExtendedQuery } from './extended-query';
import { SessionState } from './session-state';
import { runQuery } from './simple-query';

/** After these, ReadyForQuery follows an error at once. After the others, all is passed over until a Sync. */
const END_WITH_READY = ['query', 'sync', 'function-call'];
const NOTIFICATION_BYTES = 64;

/** A client that has signed in: takes its messages one by one, and passes on what servers say unasked. */
export class ClientSession {
  private readonly state: SessionState;
  private readonly extended: ExtendedQuery;
  /** `idle` after ReadyForQuery, `skipping` from an error to the next Sync. */
  private phase: 'idle' | 'busy' | 'skipping' = 'busy';
  /** It is answering a message, rather than waiting for one. */
  private isWorking = false;
  /** A server sends them only between transactions. */
  private notifications: pg.Notification[] = [];
  private notificationBytes = 0;
  private lost: Error | undefined;

  constructor(
    private readonly connection: Connection,
    startup: ReadonlyMap<string, string>,
    /** Ends the connection with this error, whatever it is doing. */
    private readonly abort: (error: Error) => void,
  ) {
    this.state = new SessionState(connection, startup);
    this.extended = new ExtendedQuery(this.state);
  }

  async open(): Promise<void> {
    await this.state.settings.open();
    const { client } = this.connection;
    client.on('notice', (notice) => this.passOn(() => this.connection.writer.notice(noticeFields(notice))));
    client.on('notification', (notification) => this.notify(notification));
    client.on('broken', (error) => {
      this.lost = error;
      // A statement that is under way has more to say: whether it may have committed.
      if (!this.isWorking) this.abort(error);
    });
  }

  /** Resolves when the client has left. It rejects with what must end the connection. */
  async serve(): Promise<void> {
    const { reader, writer } = this.connection;
    this.ready();
    for (;;) {
      const message = reader.take();
      if (!message) {
        writer.flush();
        if (await reader.more()) continue;
      }
      if (!message || message.kind === 'terminate') return;
      if (this.phase === 'skipping' && message.kind !== 'sync') continue;
      this.isWorking = true;
      try {
        const answering = this.answer(message);
        if (answering) await answering;
        if (message.kind === 'query' || message.kind === 'sync') this.ready();
      } catch (error) {
        await this.report(error, message);
      }
      this.isWorking = false;
      if (this.lost) throw this.lost;
      const room = writer.room();
      if (room) await room;
    }
  }

  /** As on a server, it does nothing to a client that is between messages. */
  async cancel(): Promise<void> {
    if (this.isWorking) await this.connection.client.cancel();
  }

  /** Lets go of a statement that waits to hand on its rows. */
  stop(): void {
    this.state.portals.stop()?.catch(() => undefined);
  }

  /** All but ReadyForQuery. */
  private answer(message: Message): Promise<void> | undefined {
    const { kind } = message;
    // The rest of a COPY that has failed.
    if (kind === 'copy-data' || kind === 'copy-done' || kind === 'copy-fail') return undefined;
    if (kind === 'flush') return void this.connection.writer.flush();
    this.phase = 'busy';
    switch (kind) {
      case 'query':
        return runQuery(this.state, readString(message));
      case 'sync':
        return this.state.finish();
      case 'parse':
      case 'bind':
      case 'describe':
      case 'execute':
      case 'close':
        return this.extended[kind](message);
      case 'function-call':
        throw notSupported(
          "pgyard's gateway does not take the protocol's function calls",
          'Call the function in SQL. For large objects there are lo_from_bytea() and lo_get().',
        );
      default:
        throw new FatalError('08P01', `unexpected ${kind} message`);
    }
  }

  private async report(error: unknown, { kind }: Message): Promise<void> {
    if (error instanceof FatalError) throw error;
    await this.state.fail();
    if (this.connection.client.isBroken) throw error;
    this.connection.writer.error(errorFields(error, 'ERROR'));
    if (END_WITH_READY.includes(kind)) this.ready();
    else this.phase = 'skipping';
  }

  private ready(): void {
    const { writer, client } = this.connection;
    const status = client.transactionStatus;
    this.phase = 'idle';
    if (status === 'I' && this.notifications.length > 0) {
      for (const notification of this.notifications) writer.notification(notification);
      this.notifications = [];
      this.notificationBytes = 0;
    }
    this.state.settings.report(writer);
    writer.readyForQuery(status);
  }

  private notify(notification: pg.Notification): void {
    const { writer, client } = this.connection;
    this.passOn(() => {
      if (this.phase === 'idle' && client.transactionStatus === 'I') return writer.notification(notification);
      this.notifications.push(notification);
      this.notificationBytes += NOTIFICATION_BYTES + notification.channel.length + (notification.payload?.length ?? 0);
    });
  }

  private passOn(send: () => void): void {
    const { writer } = this.connection;
    if (writer.unsentBytes + this.notificationBytes > MAX_UNSENT_BYTES + writer.largestBytes) {
      const message = 'this client has left too many notices or notifications unread';
      return this.abort(new FatalError('54000', message, 'Read from the connection, and keep its transactions short.'));
    }
    send();
    writer.flush();
  }
}
