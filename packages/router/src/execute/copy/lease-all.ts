import type { ShardName } from '@pgyard/shard-map';
import type { Lease } from '../../session/lease';
import type { StatementAccess } from '../statement-access';

/** Fails only once no connection is still on its way. */
export async function leaseAll(access: StatementAccess, shards: readonly ShardName[]): Promise<Lease[]> {
  const leases = shards.map((shard) => access.lease(shard));
  await access.settled();
  return Promise.all(leases);
}
