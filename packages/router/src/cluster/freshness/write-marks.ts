import type { ShardName } from '@pgyard/shard-map';

/** When the last write to each shard was acknowledged, on `performance.now()`: for a pool, a scope or a client. */
export class WriteMarks {
  readonly times = new Map<ShardName, number>();

  mark(shard: ShardName, at: number): void {
    this.times.set(shard, at);
  }

  of(shard: ShardName): number {
    return this.times.get(shard) ?? -Infinity;
  }
}
