import { asError, sqlStateOf } from '@pgyard/errors';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import {
  claimOwner,
  editClaims,
  formatHolder,
  OLD_MAP_CONSTRAINT,
  SWAP_SQL,
  swapClaims,
  type Claim,
  type ClaimIndex,
  type Edit,
  type Swap,
  type Swapper,
} from '@pgyard/shard-map/internal';
import { LRUCache } from 'lru-cache';
import type pg from 'pg';
import { connectionLost, isConnectionFailure, TEXT_ROWS, type TextRows } from '../../driver/connection';
import { READ_ONLY_TRANSACTION } from '../../driver/server-error';
import { MapChanged } from '../map/map-changed';
import { askMinimumVersion } from '../map/minimum-version';
import type { Topology } from '../map/topology';
import { BatchedCall } from '../nodes/batched-call';
import { CONTROL_TIMEOUT_MS, withControl } from '../nodes/control';
import type { NodeConnection } from '../nodes/node-connection';
import { ClaimStatus } from './claim-status';

const MAX_ATTEMPTS = 8;
const MAX_INDEXES = 10_000;
/** Behind a pooler, under a default isolation level above READ COMMITTED, two swaps of one value fail each other. */
const TRY_AGAIN = ['40001', '40P01'];

const ADD_CLAIM = new BatchedCall<[mapVersion: number, table: string, indexId: string, hash: string, holder: string]>({
  name: 'add_claim',
  types: ['int8', 'text', 'text', 'int8', 'text'],
  poolOf: (node) => node.claims,
  patienceMs: CONTROL_TIMEOUT_MS,
  // That of a swap, or two batches could each wait for the other.
  order: (a, b) => (a[3] < b[3] ? -1 : 1),
  needsSession: true,
});

/** The claims that the shards store. Each change commits by itself, on a connection that no transaction has. */
export class ClaimStore {
  readonly status: ClaimStatus;
  /** By the tags that their triggers give. */
  readonly indexes = new LRUCache<string, ClaimIndex>({ max: MAX_INDEXES });
  /** By an index's id, the tag that its triggers last gave. */
  readonly tags = new LRUCache<string, string>({ max: MAX_INDEXES });
  /** How many calls of `add` are under way. */
  adding = 0;

  constructor(private readonly topology: Topology) {
    this.status = new ClaimStatus(topology);
  }

  /** A swap that is sent twice finds its own work, and gives that as the holders. */
  readonly swap: Swapper = async (swaps) => {
    const outcomes = new Map<Swap, readonly string[] | undefined>();
    for (let attempt = 1; ; attempt++) {
      const map = this.topology.map as ShardMap;
      try {
        return await swapClaims(map, swaps, (shard, values) => this.send(shard, values, map), outcomes);
      } catch (error) {
        const mayPass = isConnectionFailure(error) || TRY_AGAIN.includes(sqlStateOf(error) ?? '');
        if (!(error instanceof MapChanged || mayPass) || attempt === MAX_ATTEMPTS) throw error;
      }
    }
  };

  /**
   * Stores a claim if nobody holds its value, with less work than a swap.
   * False for whatever else happens, even if it was stored: a swap then finds out. Never rejects.
   */
  add({ index, hash, holder }: Claim): Promise<boolean> {
    const map = this.topology.map as ShardMap;
    const node = this.topology.shards.get(claimOwner(map, hash))?.primary;
    if (!node) return Promise.resolve(false);
    const call = ADD_CLAIM.on(node, [map.version, index.tableName, index.id, hash, formatHolder(holder)]);
    this.adding++;
    return call.then((isAdded) => (this.adding--, isAdded === 't'));
  }

  /** Takes these holders out of their lists. */
  async withdraw(claims: readonly Claim[]): Promise<void> {
    const edits = claims.map(({ index, hash, holder }): Edit => {
      const own = formatHolder(holder);
      return { index, hash, expected: [own], edit: (holders) => holders.filter((other) => other !== own) };
    });
    await editClaims(this.swap, edits);
  }

  private async send(name: ShardName, values: unknown[], map: ShardMap): Promise<string> {
    const shard = this.topology.shards.get(name);
    if (!shard) throw new MapChanged(name, name);
    const node = shard.primary ?? (await shard.waitForPrimary(performance.now()));
    const run = async (connection: NodeConnection): Promise<string> => {
      try {
        const { rows } = await connection.exchange(SWAP_SQL, values, TEXT_ROWS, connection.storedAs(SWAP_SQL));
        return (rows as TextRows)[0]?.[0] ?? '[]';
      } catch (error) {
        if ((error as pg.DatabaseError).constraint !== OLD_MAP_CONSTRAINT) throw error;
        const { newer } = await askMinimumVersion(connection, map.version);
        if (newer) this.topology.adopt(newer);
        throw new MapChanged(name, node.name);
      }
    };
    try {
      return await withControl(node, run, node.claims);
    } catch (error) {
      const isDeposed = sqlStateOf(error) === READ_ONLY_TRANSACTION;
      if (!isConnectionFailure(error) && !isDeposed) throw error;
      await node.probe();
      if (isDeposed && shard.primary === node) throw error;
      throw connectionLost(node.name, name, isDeposed ? new Error('it is a primary no longer') : asError(error));
    }
  }
}
