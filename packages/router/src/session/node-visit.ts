import { errorCodeOf } from '../cluster/events/error-code';
import type { NodeVisit } from '../cluster/events/events';
import type { Lease } from '../cluster/nodes/lease';

export function placeOf({ shard, node, onReplica }: Lease): Pick<NodeVisit, 'shard' | 'node' | 'role'> {
  return { shard: shard.name, node: node.name, role: onReplica ? 'replica' : 'primary' };
}

/** Times one node's part in a statement by its own answers, so that a scatter shows which shard was slow. */
export class Visit {
  errorCode: string | undefined;
  private readonly startedAt = performance.now();
  private readonly stopWatching: () => void;
  private answeredAt: number | undefined;

  constructor(
    readonly lease: Lease,
    private readonly reason: string,
  ) {
    this.stopWatching = lease.connection.watchAnswers(this.onReady, this.onError);
  }

  /** `errorCode` is the statement's, which is put down to this node if its connection has failed. */
  end(errorCode: string | undefined): NodeVisit {
    const { lease, reason, startedAt, answeredAt } = this;
    const { connection } = lease;
    this.stopWatching();
    const now = performance.now();
    const isLost = connection.failure !== undefined && (answeredAt === undefined || connection.owner === lease);
    return {
      at: Date.now() - (now - startedAt),
      ...placeOf(lease),
      reason,
      durationMs: (answeredAt ?? now) - startedAt,
      errorCode: this.errorCode ?? (isLost ? errorCode : undefined),
    };
  }

  // The connection may have gone to another client before the statement is over on all its nodes.
  private readonly onReady = (): void => {
    if (this.lease.connection.owner === this.lease) this.answeredAt = performance.now();
  };

  private readonly onError = (error: unknown): void => {
    if (this.lease.connection.owner === this.lease) this.errorCode ??= errorCodeOf(error);
  };
}
