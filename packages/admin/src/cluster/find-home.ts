import { YardError } from '@pgyard/errors';
import { readMap, type ShardMap } from '@pgyard/shard-map';
import { readIdentity } from '@pgyard/shard-map/internal';

import type { Config } from '../config/config';
import type { NodeAddress } from '../nodes/node-address';
import { CONNECT_TIMEOUT_MS, connectToNode } from '../nodes/connect-to-node';
import { checkSchemaIsPlain } from '../nodes/schema-owner';

export type ClusterSource =
  { readonly kind: 'url'; readonly address: NodeAddress } | { readonly kind: 'config'; readonly config: Config };

export interface Home {
  /** The node of the home shard that answered. */
  readonly address: NodeAddress;
  /** Undefined for a config of one shard and no tables, which needs no catalog. */
  readonly map: ShardMap | undefined;
}

// A replica has the catalog too, so a config still leads to the map while the home shard's primary is down.
export async function findHome(source: ClusterSource, catalog?: 'optional'): Promise<Home> {
  const config = source.kind === 'config' ? source.config : undefined;
  const needsCatalog = config ? config.shards.length > 1 || config.map.tables.length > 0 : catalog !== 'optional';
  const addresses =
    source.kind === 'url' ? [source.address] : [source.config.shards[0].primary, ...source.config.shards[0].replicas];
  let firstFailure: unknown;
  for (const address of addresses) {
    try {
      return { address, map: await readMapAt(address, needsCatalog) };
    } catch (error) {
      const code = error instanceof YardError ? error.code : undefined;
      if (code !== 'PGYARD_NODE_UNREACHABLE') throw error;
      firstFailure ??= error;
    }
  }
  throw firstFailure;
}

async function readMapAt(address: NodeAddress, needsCatalog: boolean): Promise<ShardMap | undefined> {
  const node = await connectToNode('the home shard', address, CONNECT_TIMEOUT_MS);
  try {
    return await node.transaction(async () => {
      await checkSchemaIsPlain(node);
      // One shard of a cluster must not be taken for a database of its own.
      return needsCatalog || (await readIdentity(node)) ? readMap(node) : undefined;
    });
  } finally {
    await node.close();
  }
}
