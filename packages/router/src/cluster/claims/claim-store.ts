import { asError, sqlStateOf } from '@pgyard/errors';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import {
  editClaims,
  formatHolder,
  OLD_MAP_CONSTRAINT,
  SWAP_SQL,
  swapClaims,
  type Claim,
  type Edit,
  type Swap,
  type Swapper,
} from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { AS_TEXT, connectionLost, isConnectionFailure, type TextRows } from '../../driver/connection';
import type { Stored } from '../../driver/messages';
import { READ_ONLY_TRANSACTION } from '../../driver/server-error';
import { MapChanged } from '../map/map-changed';
import { askMinimumVersion } from '../map/minimum-version';
import type { Topology } from '../map/topology';
import { withControl } from '../nodes/control';
import type { NodeConnection } from '../nodes/node-connection';
import { ClaimStatus } from './claim-status';

const MAX_ATTEMPTS = 8;
/** Under a default isolation level above READ COMMITTED, two swaps of one value fail each other. */
const TRY_AGAIN = ['40001', '40P01'];
const AS_ROWS = { rowMode: 'array', types: AS_TEXT } as const;

/** The claims that the shards store. Each change commits by itself, on a connection that no transaction has. */
export class ClaimStore {
  readonly status: ClaimStatus;
  private readonly statements = new WeakMap<NodeConnection, Stored>();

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
        const { rows } = await connection.exchange(SWAP_SQL, values, AS_ROWS, this.storedOn(connection));
        return (rows as TextRows)[0]?.[0] ?? '[]';
      } catch (error) {
        // Whether the server has the statement by now is not known.
        connection.reusable = false;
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

  /** Behind a pooler the next statement may reach another backend. */
  private storedOn(connection: NodeConnection): Stored | undefined {
    if (connection.isPooled) return undefined;
    const stored = this.statements.get(connection) ?? { name: 'pgyard_swap', fields: undefined, evicts: [] };
    this.statements.set(connection, stored);
    return stored;
  }
}
