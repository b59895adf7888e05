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
import { AS_TEXT, connectionLost, isConnectionFailure, type TextRows } from '../../driver/connection';
import type { Stored } from '../../driver/messages';
import { READ_ONLY_TRANSACTION } from '../../driver/server-error';
import { MapChanged } from '../map/map-changed';
import { askMinimumVersion } from '../map/minimum-version';
import type { Topology } from '../map/topology';
import { withControl } from '../nodes/control';
import type { Node } from '../nodes/node';
import type { NodeConnection } from '../nodes/node-connection';
import { Batches } from './batches';
import { ClaimStatus } from './claim-status';

const MAX_ATTEMPTS = 8;

const MAX_INDEXES = 10_000;
const ADD_SQL = 'select pgyard.add_claim($1, $2, $3, $4, $5)';
const ADD_ALL_SQL = `select pgyard.add_claim(($1::pg_catalog.int8[])[at], ($2::pg_catalog.text[])[at],
  ($3::pg_catalog.text[])[at], ($4::pg_catalog.int8[])[at], ($5::pg_catalog.text[])[at])
  from pg_catalog.generate_subscripts($4::pg_catalog.int8[], 1) at`;
// A snapshot from before a cutover's lock would show the old minimum version.
const SETTINGS_SQL = `set default_transaction_isolation = 'read committed'; set plan_cache_mode = force_generic_plan;
  select pg_catalog.set_config('synchronous_commit', 'on', false) where pg_catalog.current_setting('synchronous_commit') = 'off'`;
/** Behind a pooler, under a default isolation level above READ COMMITTED, two swaps of one value fail each other. */
const TRY_AGAIN = ['40001', '40P01'];
const AS_ROWS = { rowMode: 'array', types: AS_TEXT } as const;

type Statements = Record<'add' | 'addAll' | 'swap', Stored>;
/** The arguments of `pgyard.add_claim`. */
type Addition = readonly [mapVersion: number, table: string, indexId: string, hash: string, holder: string];

/** The claims that the shards store. Each change commits by itself, on a connection that no transaction has. */
export class ClaimStore {
  readonly status: ClaimStatus;
  /** By the tags that their triggers give. */
  readonly indexes = new LRUCache<string, ClaimIndex>({ max: MAX_INDEXES });
  /** By an index's id, the tag that its triggers last gave. */
  readonly tags = new LRUCache<string, string>({ max: MAX_INDEXES });
  private readonly statements = new WeakMap<NodeConnection, Statements>();
  private readonly additions = new Batches<Addition>((node, batch) => this.sendAdditions(node, batch));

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
    return this.additions.add(node, [map.version, index.tableName, index.id, hash, formatHolder(holder)]);
  }

  /** Takes these holders out of their lists. */
  async withdraw(claims: readonly Claim[]): Promise<void> {
    const edits = claims.map(({ index, hash, holder }): Edit => {
      const own = formatHolder(holder);
      return { index, hash, expected: [own], edit: (holders) => holders.filter((other) => other !== own) };
    });
    await editClaims(this.swap, edits);
  }

  private async sendAdditions(node: Node, batch: Addition[]): Promise<Addition[]> {
    // In the order of a swap, or two batches could each wait for the other.
    const [first, second] = batch.sort((a, b) => (a[3] < b[3] ? -1 : 1)) as [Addition, Addition?];
    const run = async (connection: NodeConnection): Promise<Addition[]> => {
      const stored = this.statements.get(connection) ?? (await this.prepare(connection));
      if (!stored) return [];
      const sending = second
        ? connection.exchange(
            ADD_ALL_SQL,
            first.map((_, at) => batch.map((one) => one[at])),
            AS_ROWS,
            stored.addAll,
          )
        : connection.exchange(ADD_SQL, [...first], AS_ROWS, stored.add);
      try {
        const { rows } = await sending;
        return batch.filter((_, at) => (rows as TextRows)[at]?.[0] === 't');
      } catch {
        connection.reusable = false;
        return [];
      }
    };
    return withControl(node, run, node.claims).catch(() => []);
  }

  private async send(name: ShardName, values: unknown[], map: ShardMap): Promise<string> {
    const shard = this.topology.shards.get(name);
    if (!shard) throw new MapChanged(name, name);
    const node = shard.primary ?? (await shard.waitForPrimary(performance.now()));
    const run = async (connection: NodeConnection): Promise<string> => {
      try {
        const stored = this.statements.get(connection) ?? (await this.prepare(connection));
        const { rows } = await connection.exchange(SWAP_SQL, values, AS_ROWS, stored?.swap);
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

  /** Behind a pooler the next statement may reach another backend. No move goes on there. */
  private async prepare(connection: NodeConnection): Promise<Statements | undefined> {
    if (connection.isPooled) return undefined;
    await connection.rows(SETTINGS_SQL);
    const named = (name: string): Stored => ({ name, fields: undefined, evicts: [] });
    const stored = { add: named('pgyard_add'), addAll: named('pgyard_add_all'), swap: named('pgyard_swap') };
    this.statements.set(connection, stored);
    return stored;
  }
}
