import type { AdminConnection } from '@pgyard/connection';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { SWAP_SQL, swapClaims, type Swapper } from '@pgyard/shard-map/internal';

/** The primaries of a cluster in which no move is under way. */
export interface ClaimSites {
  readonly map: ShardMap;
  readonly timeoutMs: number;
  /** The connection that all short steps share. */
  primary(shard: ShardName): Promise<AdminConnection>;
  /** Another, for the length of `work`. */
  using<T>(shard: ShardName, work: (connection: AdminConnection) => Promise<T>): Promise<T>;
}

/** In a transaction of its own, which is what gives a command's connection its settings. */
export async function rowsOf<Row>(
  sites: Pick<ClaimSites, 'primary'>,
  shard: ShardName,
  sql: string,
  values?: unknown[],
): Promise<Row[]> {
  const primary = await sites.primary(shard);
  return primary.transaction(() => primary.rows<Row>(sql, values));
}

export function swapperOf(sites: ClaimSites): Swapper {
  const send = async (shard: ShardName, values: unknown[]): Promise<string> =>
    (await rowsOf<{ swap_claims: string }>(sites, shard, SWAP_SQL, values))[0]?.swap_claims ?? '[]';
  return (swaps) => swapClaims(sites.map, swaps, send);
}
