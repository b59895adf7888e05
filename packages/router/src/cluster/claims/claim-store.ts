import { asError, settleAll, sqlStateOf } from '@pgyard/errors';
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
import { Settings } from '../../config/settings';
import { AS_TEXT, connectionLost, isConnectionFailure, type TextRows } from '../../driver/connection';
import type { Stored } from '../../driver/messages';
import { READ_ONLY_TRANSACTION } from '../../driver/server-error';
import { MapChanged } from '../map/map-changed';
import { askMinimumVersion } from '../map/minimum-version';
import type { Topology } from '../map/topology';
import { NOBODY, withControl } from '../nodes/control';
import type { NodeConnection } from '../nodes/node-connection';
import { ClaimStatus } from './claim-status';

const MAX_ATTEMPTS = 8;
const ADD_TIMEOUT_MS = 10_000;
const MAX_INDEXES = 10_000;
const ADD_SQL = 'select pgyard.add_claim($1, $2, $3, $4, $5)';
// A snapshot from before a cutover's lock would show the old minimum version.
const SETTINGS_SQL = `set default_transaction_isolation = 'read committed'; set plan_cache_mode = force_generic_plan;
  select pg_catalog.set_config('synchronous_commit', 'on', false) where pg_catalog.current_setting('synchronous_commit') = 'off'`;
/** Behind a pooler, under a default isolation level above READ COMMITTED, two swaps of one value fail each other. */
const TRY_AGAIN = ['40001', '40P01'];
const AS_ROWS = { rowMode: 'array', types: AS_TEXT } as const;

/** The claims that the shards store. Each change commits by itself, on a connection that no transaction has. */
export class ClaimStore {
  readonly status: ClaimStatus;
  /** By the tags that their triggers give. */
  readonly indexes = new LRUCache<string, ClaimIndex>({ max: MAX_INDEXES });
  /** By an index's id, the tag that its triggers last gave. */
  readonly tags = new LRUCache<string, string>({ max: MAX_INDEXES });
  private readonly statements = new WeakMap<NodeConnection, Record<'add' | 'swap', Stored>>();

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
   * Stores a claim if nobody holds its value, with less work than a swap and only on a connection that is at hand.
   * False for whatever else happens, even if it was stored: a swap then finds out. Never rejects.
   */
  add({ index, hash, holder }: Pick<Claim, 'index' | 'hash' | 'holder'>): Promise<boolean> | false {
    const map = this.topology.map as ShardMap;
    const pool = this.topology.shards.get(claimOwner(map, hash))?.primary?.claims;
    const connection = pool?.takeIdle(Settings.NONE, NOBODY);
    if (!pool || !connection) return false;
    const stored = this.statements.get(connection)?.add;
    if (!stored) return (pool.give(connection), false);
    const values = [map.version, index.tableName, index.id, hash, formatHolder(holder)];
    const timer = setTimeout(() => connection.destroy(new Error('it took too long over a claim')), ADD_TIMEOUT_MS);
    const end = (isAdded: boolean): boolean => (clearTimeout(timer), pool.give(connection), isAdded);
    return connection.exchange(ADD_SQL, values, AS_ROWS, stored).then(
      ({ rows }) => end((rows as TextRows)[0]?.[0] === 't'),
      () => ((connection.reusable = false), end(false)),
    );
  }

  /** True if nobody held any of the values, and all are now claimed. */
  async addAll(claims: readonly Claim[]): Promise<boolean> {
    const swap = async ({ index, hash, holder }: Claim): Promise<boolean> =>
      !(await this.swap([{ index, hash, expected: [], wanted: [formatHolder(holder)] }]))[0];
    return !(await settleAll(claims.map((claim) => this.add(claim) || swap(claim)))).includes(false);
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
  private async prepare(connection: NodeConnection): Promise<Record<'add' | 'swap', Stored> | undefined> {
    if (connection.isPooled) return undefined;
    await connection.rows(SETTINGS_SQL);
    const named = (name: string): Stored => ({ name, fields: undefined, evicts: [] });
    const stored = { add: named('pgyard_add'), swap: named('pgyard_swap') };
    this.statements.set(connection, stored);
    return stored;
  }
}
