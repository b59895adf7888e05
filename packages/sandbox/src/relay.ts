import { once } from 'node:events';
import { connect, createServer, type Server, type Socket } from 'node:net';
import type { Address } from './types';

/** Says whether a connection is cut. `greeting` is its first packet, once that has come. */
export type CutRule = (greeting: Buffer | undefined) => boolean;

/** One relayed connection. While it is cut, data and hang-ups queue in the order in which they came. */
class Link {
  private greeting: Buffer | undefined;
  private far: Socket | undefined;
  private readonly held: (() => void)[] = [];

  constructor(
    private readonly near: Socket,
    private readonly target: Address,
    private readonly isCut: CutRule,
    private readonly onClosed: () => void,
  ) {
    near.once('data', (chunk: Buffer) => (this.greeting = chunk));
    this.forward(near, () => this.dial());
  }

  flush(): void {
    while (this.held.length > 0 && !this.isCut(this.greeting)) this.held.shift()?.();
  }

  destroy(): void {
    this.near.destroy();
    this.far?.destroy();
  }

  private dial(): Socket {
    if (!this.far) {
      this.far = connect({ ...this.target, noDelay: true, allowHalfOpen: true });
      this.forward(this.far, () => this.near);
    }
    return this.far;
  }

  private forward(from: Socket, to: () => Socket): void {
    const pass = (step: () => void): void => {
      this.held.push(step);
      this.flush();
    };
    from.on('data', (chunk: Buffer) => {
      from.pause();
      pass(() => to().write(chunk, () => from.resume()));
    });
    from.on('end', () => pass(() => to().end()));
    from.on('error', () => pass(() => to().destroySoon()));
    from.on('close', () => {
      if (this.near.destroyed && this.far?.destroyed) this.onClosed();
    });
  }
}

/** A TCP relay on loopback that can go silent, as a network does when it drops packets. */
export class Relay {
  private readonly links = new Set<Link>();
  private listener: Server | undefined;
  private targetIsUp = false;
  private closed = false;

  constructor(
    readonly address: Address,
    private readonly target: Address,
    private readonly isCut: CutRule,
  ) {}

  async setTargetUp(up: boolean): Promise<void> {
    this.targetIsUp = up;
    await this.refresh();
  }

  /** To be called when the rule's answer may have changed. */
  async refresh(): Promise<void> {
    if (this.closed) return;
    for (const link of this.links) link.flush();
    // A server that is down refuses connections, but nobody hears that through a cut.
    if (!this.targetIsUp && !this.isCut(undefined)) return this.stopListening();
    if (this.listener) return;
    this.listener = createServer({ noDelay: true, allowHalfOpen: true }, (socket) => {
      const link: Link = new Link(socket, this.target, this.isCut, () => this.links.delete(link));
      this.links.add(link);
    });
    await once(this.listener.listen(this.address.port, this.address.host), 'listening');
  }

  close(): void {
    this.closed = true;
    this.stopListening();
    for (const link of this.links) link.destroy();
  }

  private stopListening(): void {
    this.listener?.close();
    this.listener = undefined;
  }
}
