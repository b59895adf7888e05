import type { AdminConnection } from '@pgyard/connection';
import type { ShardName } from '@pgyard/shard-map';
import {
  claimOf,
  indexOf,
  IS_TICKET_LOCK_SQL,
  ownerOfKey,
  parseHolder,
  TICKET_PREFIX,
  type Note,
  type CheckedIndex,
  type Claim,
} from '@pgyard/shard-map/internal';

import type { ClaimSites } from './claim-sites';

/** All that the cluster has with one hash. */
export interface HashGroup {
  readonly hash: string;
  readonly rows: Claim[];
  readonly holders: string[];
}

export interface Scanned {
  readonly groups: readonly HashGroup[];
  /** Whether the scan would have seen that holder's row, if it had one. */
  readonly wouldSee: (holder: string) => boolean;
}

type Item = { readonly hash: string; readonly order: bigint } & ({ row: Claim } | { holders: string[] });

/** Who may yet commit rows on a shard: no transaction before `xmin`, and no ticket but these. */
interface Writers {
  readonly xmin: string;
  readonly tickets: readonly number[];
}

const BATCH = 2000;
const WRITERS_SQL = `SELECT pg_snapshot_xmin(pg_current_snapshot())::text AS xmin, to_regclass($1) IS NOT NULL AS exists,
  ARRAY(SELECT objid::int4 FROM pg_locks WHERE ${IS_TICKET_LOCK_SQL}) AS tickets`;

/** Reads an index's rows and claims from every shard, in the order of their hashes and with constant memory. */
export function scanIndex(
  sites: ClaimSites,
  index: CheckedIndex,
  visit: (scanned: Scanned) => Promise<void>,
): Promise<void> {
  const { map } = sites;
  return inTransactions(sites, new Map(), async (connections) => {
    // The claims come first: one whose writer had ended by the time of the rows' snapshot must then have its row in it.
    const cursors: Cursor[] = [];
    const claimsSql = 'SELECT hash::text, holders FROM pgyard.claim c WHERE index_id = $1 ORDER BY c.hash';
    for (const connection of connections.values()) {
      await connection.query(`DECLARE claims NO SCROLL CURSOR FOR ${claimsSql}`, [index.id]);
      const itemOf = (row: unknown): Item => {
        const { hash, holders } = row as { hash: string; holders: string[] };
        return { hash, order: BigInt(hash), holders };
      };
      cursors.push(new Cursor(connection, 'claims', itemOf));
    }
    const described = indexOf(index.about(true));
    const writers = new Map<ShardName, Writers>();
    for (const [shard, connection] of connections) {
      const { exists, ...open } = await connection.row<Writers & { exists: boolean }>(WRITERS_SQL, [index.tableName]);
      writers.set(shard, open);
      if (!exists) continue;
      await connection.query(`DECLARE notes NO SCROLL CURSOR FOR ${index.notesSql}`);
      const itemOf = (found: unknown): Item => {
        const row = claimOf((found as { note: Note }).note, described, shard);
        return { hash: row.hash, order: BigInt(row.hash), row };
      };
      cursors.push(new Cursor(connection, 'notes', itemOf));
    }
    const wouldSee = (holder: string): boolean => {
      const { writer, shard } = parseHolder(holder);
      const open = writers.get(shard);
      if (!writer || !open) return true;
      return writer.startsWith(TICKET_PREFIX)
        ? !open.tickets.includes(Number(writer.slice(1)))
        : BigInt(writer) < BigInt(open.xmin);
    };
    for await (const groups of merged(cursors)) {
      const owned = groups.map(({ rows, ...group }) => {
        return {
          ...group,
          rows: rows.filter((row) => ownerOfKey(map, row.index, row.holder.key) === row.holder.shard),
        };
      });
      await visit({ groups: owned, wouldSee });
    }
  });
}

async function inTransactions(
  sites: ClaimSites,
  open: Map<ShardName, AdminConnection>,
  work: (connections: ReadonlyMap<ShardName, AdminConnection>) => Promise<void>,
): Promise<void> {
  const shard = sites.map.shards[open.size]?.name;
  if (shard === undefined) return work(open);
  await sites.using(shard, (connection) =>
    connection.transaction(async () => {
      await connection.query('SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL cursor_tuple_fraction = 1');
      await inTransactions(sites, open.set(shard, connection), work);
    }),
  );
}

class Cursor {
  items: Item[] = [];
  isOver = false;

  constructor(
    private readonly connection: AdminConnection,
    private readonly name: string,
    private readonly itemOf: (row: unknown) => Item,
  ) {}

  /** Until it has more than one hash, so that the first is certainly whole. */
  async fill(): Promise<void> {
    while (!this.isOver && (this.items.length < BATCH / 2 || this.items[0]?.hash === this.items.at(-1)?.hash)) {
      const rows = await this.connection.rows(`FETCH ${BATCH} FROM ${this.name}`);
      this.items = this.items.concat(rows.map(this.itemOf));
      this.isOver = rows.length < BATCH;
    }
  }
}

async function* merged(cursors: readonly Cursor[]): AsyncGenerator<HashGroup[]> {
  for (;;) {
    await Promise.all(cursors.map((cursor) => cursor.fill()));
    const ends = cursors.flatMap(({ isOver, items }) => (isOver ? [] : (items.at(-1)?.order ?? [])));
    const end = ends.reduce<bigint | undefined>(
      (least, one) => (least === undefined || one < least ? one : least),
      undefined,
    );
    const groups = new Map<string, HashGroup>();
    for (const cursor of cursors) {
      const count =
        end === undefined ? cursor.items.length : cursor.items.findLastIndex(({ order }) => order < end) + 1;
      for (const item of cursor.items.splice(0, count)) {
        const group = groups.get(item.hash) ?? { hash: item.hash, rows: [], holders: [] };
        groups.set(item.hash, group);
        if ('row' in item) group.rows.push(item.row);
        else group.holders.push(...item.holders);
      }
    }
    if (groups.size > 0) yield [...groups.values()];
    if (end === undefined) return;
  }
}
