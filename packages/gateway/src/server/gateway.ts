import { once } from 'node:events';
import { createServer, type AddressInfo, type Server, type Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { asError, describeError, YardError } from '@pgyard/errors';
import { DEFAULT_LIMITS, type Limits } from '../limits';
import { FatalError } from '../protocol/errors';
import { ClientConnection, type ConnectionHost } from './client-connection';
import type { Logins } from './logins';
import type { Cancel } from './startup';

export interface GatewayOptions {
  /** An IP address. */
  readonly host: string;
  /** 0 for any that is free. */
  readonly port: number;
  readonly logins: Logins;
  /** Offers TLS. Off loopback it must be given, and clients must use it. */
  readonly tls?: SecureContext | undefined;
  readonly limits?: Partial<Limits>;
}

const MIN_OTHER_SOCKETS = 100;
const KEEP_ALIVE_MS = 60_000;

export function isLoopback(address: string): boolean {
  return /^(::ffff:)?127\.\d+\.\d+\.\d+$|^::1$/.test(address);
}

/** Speaks PostgreSQL's protocol in front of pools. */
export class Gateway implements ConnectionHost {
  readonly limits: Limits;
  readonly logins: Logins;
  readonly tls: SecureContext | undefined;
  readonly requiresTls: boolean;
  private readonly server: Server;
  private readonly connections = new Set<ClientConnection>();
  /** Also those whose client has yet to read its last error. */
  private readonly sockets = new Set<Socket>();

  private constructor({ host, logins, tls, limits }: GatewayOptions) {
    this.limits = { ...DEFAULT_LIMITS, ...limits };
    this.logins = logins;
    this.tls = tls;
    this.requiresTls = !isLoopback(host);
    // Half open, since a client may send its last statements and close without waiting for their answers.
    const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS };
    this.server = createServer(options, (socket) => this.accept(socket));
    const { maxConnections } = this.limits;
    this.server.maxConnections = maxConnections + Math.max(maxConnections, MIN_OTHER_SOCKETS);
  }

  /** The gateway closes the logins when it is closed, or cannot listen. */
  static async listen(options: GatewayOptions): Promise<Gateway> {
    const gateway = new Gateway(options);
    const { host, port } = options;
    try {
      if (gateway.requiresTls && !gateway.tls) throw new Error('passwords would cross the network without TLS');
      await once(gateway.server.listen(port, host), 'listening');
    } catch (cause) {
      await options.logins.close();
      const message = `the gateway cannot listen on ${host}:${port}: ${describeError(asError(cause))}.`;
      throw new YardError('PGYARD_LISTEN_FAILED', message, 'give another --host or --port.', { cause });
    }
    // Such as too many open files, which costs only the connection that could not be accepted.
    gateway.server.on('error', () => undefined);
    return gateway;
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  checkRoom(): void {
    const clients = [...this.connections].filter(({ isAdmitted }) => isAdmitted).length;
    if (clients < this.limits.maxConnections) return;
    const hint = `The gateway takes ${this.limits.maxConnections}. Raise --max-connections.`;
    throw new FatalError('53300', 'sorry, too many clients already', hint);
  }

  async cancel({ pid, secret }: Cancel): Promise<void> {
    await [...this.connections].find((one) => one.pid === pid && one.secret === secret)?.session?.cancel();
  }

  /** Cancels what is running, rolls back what is open, and lets commits finish. */
  async close(): Promise<void> {
    this.server.close();
    const connections = [...this.connections];
    for (const one of connections)
      one.abort(new FatalError('57P01', 'terminating connection because the gateway stops'));
    await Promise.all(connections.map(({ done }) => done));
    for (const socket of this.sockets) socket.destroy();
    await this.logins.close();
  }

  private accept(socket: Socket): void {
    const connection = new ClientConnection(socket, this);
    this.connections.add(connection);
    this.sockets.add(socket.once('close', () => this.sockets.delete(socket)));
    void connection.done.then(() => this.connections.delete(connection));
  }
}
