import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { ownerOfKey, stillWriting, type Claim, type Holder } from '@pgyard/shard-map/internal';
import { MapChanged } from '../cluster/map/map-changed';
import type { Topology } from '../cluster/map/topology';
import { queryable, withControl } from '../cluster/nodes/control';
import { located } from '../cluster/nodes/failures';
import type { Lease } from '../cluster/nodes/lease';
import type { Connection } from '../driver/connection';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';

/** What a shard says of some claims' values. */
export interface Findings {
  /** The claims whose value a row there has, and the OID of that row's table. */
  readonly found: Map<Claim, string>;
  /** The holders whose transactions may yet commit a row there. */
  readonly writing: ReadonlySet<string>;
  /** It was asked outside the transaction, so a row that is not there is gone for everyone. */
  readonly isFinal: boolean;
}

const FIND_SQL = `select pgyard.find_values($1, $2, $3, $4, coalesce($5, pg_catalog.current_setting('lock_timeout'))),
  pg_catalog.current_setting('transaction_isolation')`;
const WAIT_SQL = 'select pgyard.is_writing($1, $2)';

/** Asks the shards about the rows behind claims, on behalf of one transaction. */
export class Search {
  private lockTimeout: Promise<string | undefined> | undefined;

  constructor(
    private readonly topology: Topology,
    private readonly session: Session,
    private readonly transaction: Transaction,
  ) {}

  /** The claims are of one index. `holders` are those written on that shard. Throws `MapChanged` on an old map. */
  async on(name: ShardName, map: ShardMap, claims: readonly Claim[], holders: readonly string[]): Promise<Findings> {
    const lockTimeout = await this.ownLockTimeout();
    return this.using(name, map, async (lease) => {
      const writing = await stillWriting(queryable(lease.connection), holders);
      const { found, keepsSnapshot } = await find(lease.connection, name, map, claims, true, lockTimeout);
      const unseen = claims.filter((claim) => !found.has(claim));
      if (lease.inTransaction && keepsSnapshot && unseen.length > 0)
        for (const entry of await this.findNewer(lease, map, unseen)) found.set(...entry);
      return { found, writing, isFinal: !lease.inTransaction };
    });
  }

  /** Resolves when the holder's transaction has ended, or after that many ms. True if it is still writing. */
  async awaitWriter({ shard, writer }: Holder, map: ShardMap, waitMs: number): Promise<boolean> {
    const values = [writer, waitMs];
    return (await this.using(shard, map, ({ connection }) => connection.rows(WAIT_SQL, values)))[0]?.[0] === 't';
  }

  /** As the server shows it. Undefined unless the transaction has changed a setting, which other connections lack. */
  ownLockTimeout(insist = false): Promise<string | undefined> | undefined {
    const [lease] = this.transaction.participants;
    if (!lease || !(insist || this.transaction.changedSettings)) return this.lockTimeout;
    return (this.lockTimeout ??= lease.connection.rows('show lock_timeout').then((rows) => rows[0]?.[0] ?? undefined));
  }

  /** The rows that were committed since the transaction's snapshot, less those that it has changed itself. */
  private async findNewer(lease: Lease, map: ShardMap, claims: readonly Claim[]): Promise<Map<Claim, string>> {
    const { found } = await this.session.running.wait(
      `a search of shard "${lease.shard.name}"`,
      withControl(lease.node, (connection) => find(connection, lease.shard.name, map, claims, false)),
    );
    if (found.size === 0) return found;
    const hashes = [...found.keys()].map(({ hash }) => hash);
    const released = new Set((await lease.connection.rows('select pgyard.own_releases($1)', [hashes])).flat());
    return new Map([...found].filter(([{ hash }]) => !released.has(hash)));
  }

  /** The transaction's own connection if it has one there, since no other sees its changes. Otherwise a brief lease. */
  private async using<T>(name: ShardName, map: ShardMap, work: (lease: Lease) => Promise<T>): Promise<T> {
    const { leases, running } = this.session;
    const shard = this.topology.shards.get(name);
    if (!shard) throw new MapChanged(name, name);
    const take = (): Lease | Promise<Lease> => leases.primary(shard, performance.now());
    const lease = this.transaction.leaseOn(shard) ?? (await leases.admit(await take(), map.version, take));
    try {
      running.check();
      return await work(lease);
    } catch (error) {
      throw located(error, lease);
    } finally {
      leases.end(lease);
    }
  }
}

async function find(
  connection: Connection,
  shard: ShardName,
  map: ShardMap,
  claims: readonly Claim[],
  locks: boolean,
  lockTimeout?: string,
): Promise<{ found: Map<Claim, string>; keepsSnapshot: boolean }> {
  const { index } = claims[0] as Claim;
  const wanted = JSON.stringify(claims.map(({ values }) => values));
  const [rows, isolation] =
    (await connection.rows(FIND_SQL, [index.tableName, index.name, wanted, locks, lockTimeout]))[0] ?? [];
  const hits = JSON.parse(rows ?? '[]') as [place: number, key: string, table: number][];
  // The two shards of a move also have each other's rows.
  const owned = hits.filter(([, key]) => ownerOfKey(map, index, key) === shard);
  const found = new Map(owned.map(([place, , table]) => [claims[place] as Claim, String(table)]));
  return { found, keepsSnapshot: !isolation?.startsWith('read') };
}
