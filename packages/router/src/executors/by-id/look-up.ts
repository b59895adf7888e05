import type { StoredIndex } from '@pgyard/planner';
import type { ShardKey, ShardName } from '@pgyard/shard-map';
import { claimHash, claimOwner, parseHolder, storedKeyOf } from '@pgyard/shard-map/internal';
import { knownFreshReplica } from '../../cluster/freshness/choose-replica';
import type { Topology } from '../../cluster/map/topology';
import { BatchedCall } from '../../cluster/nodes/batched-call';
import type { Node } from '../../cluster/nodes/node';
import type { Job } from '../../session/job';
import type { Session } from '../../session/session';

const NO_NODES: ReadonlySet<Node> = new Set();

const LOOK_UP = new BatchedCall<[table: string, hash: string]>({
  name: 'look_up',
  types: ['text', 'int8'],
  // A failure must not reach the caller's transaction.
  poolOf: (node) => node.control,
  // After this long it is quicker to ask every shard.
  patienceMs: 250,
});

/** The shards to which the stored index leads from this value. They may be stale. None if its node fails or is slow. */
export async function lookUp(
  topology: Topology,
  session: Session,
  job: Job,
  index: StoredIndex,
  value: ShardKey,
): Promise<ShardName[]> {
  const map = job.basis?.map;
  const hash = claimHash(index.id, [String(value)]);
  const node = map && nodeToAsk(topology, session, job, claimOwner(map, hash));
  if (!node) return [];
  const holders = await session.running.wait('a look-up of ids', LOOK_UP.on(node, [index.tableName, hash]));
  const { placement, type } = index.keys;
  const shards: ShardName[] = [];
  for (const holder of JSON.parse(holders ?? '[]') as string[]) {
    const text = parseHolder(holder).key;
    const key = text === null ? null : storedKeyOf(type, text);
    const shard = key === null ? map.home : key === undefined ? undefined : map.ownerOf(placement, type, key);
    if (shard !== undefined && !shards.includes(shard)) shards.push(shard);
  }
  return shards;
}

/** A read that may go to a replica spares the primary its look-up too. */
function nodeToAsk(topology: Topology, session: Session, job: Job, name: ShardName): Node | undefined {
  const shard = topology.shards.get(name);
  if (!shard) return undefined;
  const mayUseReplica = job.role.role === 'replica' && shard.nodes.length > 1;
  const replica =
    mayUseReplica && knownFreshReplica(shard, session.requirement(shard, job.route, job.request), NO_NODES);
  const node = replica || shard.primary;
  return node?.monitor.liveness === 'down' ? undefined : node;
}
