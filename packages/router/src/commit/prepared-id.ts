import { createHash, randomUUID } from 'node:crypto';
import type { ShardName } from '@pgyard/shard-map';

/** A stored format: `pgyard:<cluster id>:<coordinator>:<transaction's uuid>:<this shard>`. */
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

/**
 * A transaction's uuid, and the secret of which it is the hash. Every role can see the uuid in pg_prepared_xacts, but
 * `pgyard.decide` takes one of version 8 only with its secret.
 */
export function sealedId(): { transaction: string; secret: string } {
  const secret = randomUUID();
  const hex = createHash('sha256').update(secret).digest('hex');
  const groups = [hex.slice(0, 8), hex.slice(8, 12), `8${hex.slice(13, 16)}`, hex.slice(16, 20), hex.slice(20, 32)];
  return { transaction: groups.join('-'), secret };
}
