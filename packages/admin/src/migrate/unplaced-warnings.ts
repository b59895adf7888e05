import { describeUnplaced, listedTables, unplacedAmong } from '@pgyard/shard-map/internal';

import { findHome, type ClusterSource } from '../cluster/find-home';
import { CONNECT_TIMEOUT_MS, connectToNode } from '../nodes/connect-to-node';

/** A table that still lacks its key after the last file may have a misspelled one in the config. */
export async function unplacedWarnings(source: ClusterSource): Promise<string[]> {
  const { address, map } = await findHome(source, 'optional');
  if (!map) return [];
  const node = await connectToNode('the home shard', address, CONNECT_TIMEOUT_MS);
  try {
    const unplaced = await node.transaction(async () => unplacedAmong(node, map, await listedTables(node, map)));
    return unplaced.map(describeUnplaced);
  } finally {
    await node.close();
  }
}
