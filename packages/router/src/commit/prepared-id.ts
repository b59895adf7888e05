import type { ShardName } from '@pgyard/shard-map';

/** A stored format: `pgyard:<cluster id>:<deciding shard>:<transaction's uuid>:<this shard>`. */
export interface PreparedId {
  readonly clusterId: string;
  readonly coordinator: ShardName;
  readonly transaction: string;
  /** Shards may share a server, where the names of prepared transactions must differ. */
  readonly shard: ShardName;
}

const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

export function formatPreparedId({ clusterId, coordinator, transaction, shard }: PreparedId): string {
  return ['pgyard', clusterId, coordinator, transaction, shard].join(':');
}

/** Undefined unless it is ours: of this cluster, and of this shard. */
export function parsePreparedId(gid: string, clusterId: string, shard: ShardName): PreparedId | undefined {
  const [, , coordinator = '', transaction = ''] = gid.split(':');
  const id = { clusterId, coordinator, transaction, shard };
  return UUID.test(transaction) && formatPreparedId(id) === gid ? id : undefined;
}
