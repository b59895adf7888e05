import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { TLSSocket, type SecureContext } from 'node:tls';
import { within } from '@pgyard/errors';
import { openRawClient, type RawClient } from '@pgyard/router/internal';
import { MAX_PASSWORD_BYTES, type Limits } from '../limits';
import { readString } from '../protocol/client-messages';
import { errorFields, FatalError } from '../protocol/errors';
import { MessageReader } from '../protocol/message-reader';
import { MessageWriter } from '../protocol/message-writer';
import { ClientSession } from '../session/client-session';
import type { Admission, Logins } from './logins';
import { PROTOCOL_VERSION, readStartup, type Cancel, type Startup } from './startup';

/** What a connection needs of its gateway. */
export interface ConnectionHost {
  readonly limits: Limits;
  readonly logins: Logins;
  readonly tls: SecureContext | undefined;
  readonly requiresTls: boolean;
  /** Throws if there is no room for another client. */
  checkRoom(): void;
  cancel(request: Cancel): Promise<void>;
}

/** Above any pid that Linux gives, so that it names no backend. */
const NO_BACKEND = 2 ** 30;
/** How long a client has to read its last error, and a commit to finish. */
const GOODBYE_MS = 5000;
/** What pgyard's routers and commands call themselves. They would take the whole cluster for the home shard. */
const OWN_NAMES = ['pgyard', 'pgyard probe', 'pgyard catalog'];

/** One socket's life: TLS, the startup packet, signing in, the session and the end. */
export class ClientConnection {
  readonly secret = randomInt(-(2 ** 31), 2 ** 31);
  pid: number | undefined;
  /** It counts against `maxConnections`. */
  isAdmitted = false;
  session: ClientSession | undefined;
  /** Resolves once it has let go of all that it had. Never rejects. */
  readonly done: Promise<void>;
  private socket: Socket;
  private reader: MessageReader;
  private writer: MessageWriter;
  private admission: Admission | undefined;
  private client: RawClient | undefined;
  private readonly aborted = new AbortController();
  private readonly deadline: NodeJS.Timeout;

  constructor(
    private readonly raw: Socket,
    private readonly host: ConnectionHost,
  ) {
    [this.socket, this.reader, this.writer] = this.attach(raw);
    const late = (): void => this.abort(new FatalError('57014', 'canceling authentication due to timeout'));
    this.deadline = setTimeout(late, host.limits.signInMs);
    this.done = this.live();
  }

  /** Ends it, and tells the client why if there is an error. Only the first call counts. */
  abort(error?: unknown): void {
    if (this.aborted.signal.aborted) return;
    this.aborted.abort();
    void this.client?.stop();
    this.session?.stop();
    clearTimeout(this.deadline);
    if (error !== undefined) this.writer.error(errorFields(error, 'FATAL'));
    this.writer.flushNow();
    // Closing with unread input would reset the connection, and the client might never see the error.
    this.reader.discard();
    this.socket.end();
    const timer = setTimeout(() => this.raw.destroy(), GOODBYE_MS).unref();
    this.raw.once('close', () => clearTimeout(timer));
  }

  private attach(socket: Socket): [Socket, MessageReader, MessageWriter] {
    socket.on('error', () => socket.destroy()).on('close', () => this.abort());
    const { sendTimeoutMs } = this.host.limits;
    return [socket, new MessageReader(socket, MAX_PASSWORD_BYTES), new MessageWriter(socket, sendTimeoutMs)];
  }

  private async live(): Promise<void> {
    const { signal } = this.aborted;
    const working = this.work().then(
      () => this.abort(),
      (error: unknown) => this.abort(error),
    );
    if (!signal.aborted) await once(signal, 'abort');
    this.isAdmitted = false;
    // A commit that is under way should reach every shard.
    await within(GOODBYE_MS, working);
    await this.letGo();
    // Signing in may get its pool later than that.
    void working.then(() => this.letGo());
  }

  private async letGo(): Promise<void> {
    const { client, admission } = this;
    this.client = this.admission = undefined;
    await client?.close();
    admission?.release();
  }

  private async work(): Promise<void> {
    const request = await this.negotiate();
    if (!request) return;
    if (request.kind === 'cancel') return this.host.cancel(request);
    const session = await this.signIn(request);
    clearTimeout(this.deadline);
    this.reader.maxMessageBytes = this.host.limits.maxMessageBytes;
    await session?.serve();
  }

  /** Undefined if the client leaves first. */
  private async negotiate(): Promise<Startup | Cancel | undefined> {
    const asked = new Set<string>();
    for (;;) {
      const bytes = await this.reader.startupPacket();
      const packet = bytes && readStartup(bytes);
      if (!packet || packet.kind === 'startup' || packet.kind === 'cancel') return packet;
      // What came before the handshake would be taken for something that TLS had protected.
      if (asked.has(packet.kind) || this.reader.hasUnread || this.socket !== this.raw)
        throw new FatalError('08P01', 'unexpected data after a request for encryption');
      asked.add(packet.kind);
      const secureContext = packet.kind === 'ssl' ? this.host.tls : undefined;
      this.socket.write(secureContext ? 'S' : 'N');
      if (!secureContext) continue;
      this.reader.detach();
      const secure = new TLSSocket(this.raw, { isServer: true, secureContext, ALPNProtocols: ['postgresql'] });
      [this.socket, this.reader, this.writer] = this.attach(secure);
    }
  }

  /** Undefined if the client leaves first, as psql does to ask for the password. */
  private async signIn({ user, database, settings, newer }: Startup): Promise<ClientSession | undefined> {
    const { host, reader, writer } = this;
    const { signal } = this.aborted;
    if (host.requiresTls && this.socket === this.raw)
      throw new FatalError('28000', 'this gateway takes only connections with TLS', 'Connect with sslmode=require.');
    if (newer) writer.negotiateVersion(PROTOCOL_VERSION, newer);
    host.checkRoom();
    // The gateway needs the password itself, to sign in to each shard.
    writer.authentication(3);
    writer.flush();
    const message = (await reader.arrival()) ? reader.take() : undefined;
    if (!message || message.kind === 'terminate') return undefined;
    if (message.kind !== 'password') throw new FatalError('08P01', `expected password response, got ${message.kind}`);
    this.admission = await host.logins.admit(user, readString(message));
    signal.throwIfAborted();
    checkTarget(host.logins, database, settings.get('application_name'));
    host.checkRoom();
    this.isAdmitted = true;

    const client = (this.client = await openRawClient(this.admission.pool));
    this.pid = (await client.holdBackend()) ?? NO_BACKEND + randomInt(NO_BACKEND);
    const session = new ClientSession({ reader, writer, client }, settings, (error) => this.abort(error));
    await session.open();
    signal.throwIfAborted();
    writer.authentication(0);
    writer.backendKey(this.pid, this.secret);
    return (this.session = session);
  }
}

function checkTarget({ database: served }: Logins, database: string, application: string | undefined): void {
  if (database !== served)
    throw new FatalError('3D000', `database "${database}" does not exist`, `This gateway serves only "${served}".`);
  if (OWN_NAMES.includes(application ?? '')) {
    const message = "pgyard's own pools and commands cannot work through its gateway";
    throw new FatalError('0A000', message, 'Give them the address of the home shard itself.');
  }
}
