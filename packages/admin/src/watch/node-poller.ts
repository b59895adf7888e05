import type { AdminConnection } from '@pgyard/connection';
import { asError, describeError } from '@pgyard/errors';

import type { NodeAddress } from '../nodes/node-address';
import { connectToNode } from '../nodes/connect-to-node';

const TIMEOUT_MS = 5000;

/** Reads a value from one node, on a connection of its own, and keeps the latest so that callers need not wait. */
export class NodePoller<T> {
  /** The latest attempt sets either this or `error`. */
  value: T | undefined;
  error: string | undefined;
  private session: AdminConnection | undefined;
  private pending: Promise<void> | undefined;
  private isClosed = false;

  constructor(
    private readonly name: string,
    private readonly address: NodeAddress,
    private readonly read: (session: AdminConnection, previous: T | undefined) => Promise<T>,
  ) {}

  /** Never rejects. */
  refresh(): Promise<void> {
    return (this.pending ??= this.attempt().finally(() => (this.pending = undefined)));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.session?.close();
  }

  private async attempt(): Promise<void> {
    if (this.isClosed) return;
    try {
      const session = (this.session ??= await connectToNode(this.name, this.address, TIMEOUT_MS));
      if (this.isClosed) return await session.close();
      this.value = await session.transaction(() => this.read(session, this.value));
      this.error = undefined;
    } catch (error) {
      this.value = undefined;
      this.error = describeError(asError(error));
      await this.session?.close();
      this.session = undefined;
    }
  }
}
