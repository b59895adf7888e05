import type { AdminConnection } from '@pgyard/connection';
import { asError, describeError } from '@pgyard/errors';

import type { NodeAddress } from '../nodes/node-address';
import { connectToNode } from '../nodes/connect-to-node';

const TIMEOUT_MS = 5000;

/** Something that is read again and again on a connection of its own. Those who want it never wait for the node. */
export class NodePoller<T> {
  /** From the latest attempt, which gave one or the other. */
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
