import type { StoredIndex } from '@pgyard/planner';
import type { ShardKey, ShardMap, ShardName } from '@pgyard/shard-map';
import { claimHash, claimOwner, storedKeyOf } from '@pgyard/shard-map/internal';
import { knownFreshReplica } from '../../cluster/freshness/choose-replica';
import type { Topology } from '../../cluster/map/topology';
import type { Node } from '../../cluster/nodes/node';
import { IndexReader, type Entries } from '../../cluster/rows/index-reader';
import type { Job } from '../../session/job';
import type { Session } from '../../session/session';

const NO_NODES: ReadonlySet<Node> = new Set();
const readers = new WeakMap<Node, IndexReader>();

/** The shards to which the stored index leads from these values. Undefined if it has nothing for one of them. */
export async function lookUp(
  topology: Topology,
  session: Session,
  job: Job,
  { index, map, values }: { index: StoredIndex; map: ShardMap; values: readonly ShardKey[] },
): Promise<ReadonlySet<ShardName> | undefined> {
  const missing = new Set<string>();
  const byOwner = new Map<ShardName, string[]>();
  for (const value of values) {
    const hash = claimHash(index.id, [String(value)]);
    const owner = claimOwner(map, hash);
    missing.add(hash);
    if (!byOwner.get(owner)?.push(hash)) byOwner.set(owner, [hash]);
  }
  const reads: Promise<Entries>[] = [];
  for (const [owner, hashes] of byOwner) {
    const reader = readerOn(topology, session, job, owner);
    if (!reader) return undefined;
    reads.push(reader.read(index, hashes));
  }
  const { placement, type } = index.keys;
  const shards = new Set<ShardName>();
  for (const entries of await session.running.wait('a look-up of ids', Promise.all(reads))) {
    for (const hash of missing) {
      for (const text of entries.get(hash) ?? []) {
        const key = storedKeyOf(type, text);
        const shard = key === undefined ? undefined : map.ownerOf(placement, type, key);
        if (shard === undefined) continue;
        missing.delete(hash);
        shards.add(shard);
      }
    }
  }
  return missing.size === 0 ? shards : undefined;
}

/** A read that may go to a replica spares the primary its look-up too. */
function readerOn(topology: Topology, session: Session, job: Job, name: ShardName): IndexReader | undefined {
  const shard = topology.shards.get(name);
  if (!shard) return undefined;
  const mayUseReplica = job.role.role === 'replica' && shard.nodes.length > 1;
  const replica =
    mayUseReplica && knownFreshReplica(shard, session.requirement(shard, job.route, job.request), NO_NODES);
  const node = replica || shard.primary;
  if (!node || node.monitor.liveness === 'down') return undefined;
  let reader = readers.get(node);
  if (!reader) readers.set(node, (reader = new IndexReader(node)));
  return reader;
}
