import { MOVE_FENCE } from '@pgyard/shard-map/internal';
import { listenerOn, openToListen } from '../nodes/listener';
import type { Node } from '../nodes/node';
import type { NodeConnection } from '../nodes/node-connection';
import type { Shard } from '../nodes/shard';

/** While a move is under way: hears the mover at once, and shows it that this router is alive. */
export class MoveListener {
  private connection: NodeConnection | undefined;
  private node: Node | undefined;
  private isReady = false;

  constructor(
    private readonly home: Shard,
    private readonly routerId: number,
    private readonly hear: (payload: string) => void,
  ) {}

  /** To be called about once a second. What fails is tried again by the next call. */
  beat(): void {
    const { primary } = this.home;
    if (this.connection && this.node !== primary) this.stop();
    if (!primary) return;
    if (!this.connection) void this.open(primary);
    else if (this.isReady && !this.connection.busy) this.connection.run('select').catch(() => undefined);
  }

  stop(): void {
    void this.connection?.close();
  }

  private async open(node: Node): Promise<void> {
    const { options } = this.home;
    const connection = listenerOn(node, 'pgyard listener', options, () => (this.connection = undefined));
    connection.owner = { lost: () => undefined, notification: ({ payload }) => this.hear(payload ?? '') };
    [this.connection, this.node, this.isReady] = [connection, node, false];
    try {
      if (!(await openToListen(connection, options))) return;
      await connection.run(
        `listen ${MOVE_FENCE.channel}; select pg_catalog.pg_advisory_lock_shared(${MOVE_FENCE.listenerClass}, ${this.routerId})`,
      );
      this.isReady = true;
      this.hear('');
    } catch {
      await connection.close();
    }
  }
}
