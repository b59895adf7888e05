import { randomInt } from 'node:crypto';
import { sqlStateOf, YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import { MOVE_FENCE } from '@pgyard/shard-map/internal';
import { isConnectionFailure } from '../../driver/connection';
import { withControl } from '../nodes/control';
import type { Lease } from '../nodes/lease';
import { MapVersionLock } from '../nodes/map-version-lock';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import { MapChanged } from './map-changed';
import { askMinimumVersion, type Verdict } from './minimum-version';
import { MoveListener } from './move-listener';
import { routerMarkSql } from './router-mark';

/** What the fence needs of the topology. */
export interface MapSource {
  readonly home: Shard;
  readonly map: ShardMap | undefined;
  readonly shards: ReadonlyMap<string, Shard>;
  adopt(map: ShardMap): void;
  /** Reads the catalog, no earlier than now. */
  reread(): void;
  isListed(node: Node): boolean;
}

/** A statement that can be cancelled, or time out, while it waits. */
interface Waiter {
  wait<T>(what: string, work: Promise<T>): Promise<T>;
}

interface ShardState {
  readonly mapLocks: Set<MapVersionLock>;
  /** Resolves when the cutover lock is free again. */
  opening?: Promise<void> | undefined;
}

const TERMINATED = '57P01';
/** How long after a silence a terminated connection is put down to the mover. */
const EVICTION_NEWS_MS = 30_000;

/** Keeps work that was planned on an old map off the shards, and holds work back during a cutover. */
export class Fence {
  /** Whether a transaction keeps one snapshot unless it says otherwise, as on the last connection that took its lock. */
  keepsSnapshot = false;
  private readonly id = randomInt(1, 2 ** 31);
  private readonly states = new WeakMap<Shard, ShardState>();
  private readonly listener: MoveListener;
  private confirmedAt = performance.now();
  private silenceEndedAt = -Infinity;
  private beatAt = performance.now();
  private thawedAt = -Infinity;

  constructor(private readonly source: MapSource) {
    this.listener = new MoveListener(source.home, this.id, (payload) => this.hear(payload));
  }

  /** Of the map in use. Undefined without sharding. */
  get version(): number | undefined {
    return this.source.map?.version;
  }

  /** The catalog, asked at that moment, had no newer map than the one in use. */
  confirm(askedAt: number): void {
    if (askedAt - this.confirmedAt > MOVE_FENCE.doubtAfterMs) this.silenceEndedAt = performance.now();
    this.confirmedAt = Math.max(this.confirmedAt, askedAt);
  }

  /** Once a second. */
  beat(): void {
    const now = performance.now();
    if (now - this.beatAt > MOVE_FENCE.doubtAfterMs) this.thawedAt = now;
    this.beatAt = now;
    if (this.source.map?.document.move) this.listener.beat();
    else this.listener.stop();
  }

  mapChanged(): void {
    for (const shard of this.source.shards.values()) this.recall(shard);
    this.beat();
  }

  close(): void {
    this.listener.stop();
  }

  /** Whether the lease may carry work planned on this version without a server being asked. */
  passes(lease: Lease, version: number): boolean {
    const { mapLock } = lease.connection;
    if (!mapLock || mapLock.version > version || (mapLock.recalled && !lease.inTransaction)) return false;
    // A transaction on a primary has its lock or has been ended, and no question would change that.
    if ((lease.onReplica || !lease.inTransaction) && this.doubts(lease)) return false;
    if (lease.onReplica && this.source.map?.document.move && !this.source.isListed(lease.node)) return false;
    mapLock.inUse = true;
    return true;
  }

  /** A router can freeze between passing and sending, and the mover may have been unable to end a replica's connection. */
  doubtsAnswer(lease: Lease, version: number): boolean {
    return lease.onReplica && (version !== this.version || this.doubts(lease));
  }

  /** Waits out a cutover. Throws `MapChanged`, once the newer map is in use, if the version is too old. */
  async admit(lease: Lease, version: number, running: Waiter): Promise<void> {
    if (lease.inTransaction) return this.recheck(lease, version);
    const { connection, shard } = lease;
    const state = this.stateOf(shard);
    for (;;) {
      connection.mapLock?.giveUp();
      await (state.opening && running.wait(`the cutover of a move on shard "${shard.name}"`, state.opening));
      await connection.aside;
      const mapLock = new MapVersionLock(connection, version, this.id, state.mapLocks);
      mapLock.recalled = version !== this.source.map?.version;
      try {
        const mark = this.source.map?.document.routersOnly ? `; ${routerMarkSql(connection)}` : '';
        const own = await askMinimumVersion(connection, version, mapLock.sql('lock') + mark);
        connection.hasPooledMark = own.isPooled && mark !== '';
        this.keepsSnapshot = own.keepsSnapshot;
        if (own.isPooled) await this.admitPooled(shard);
        // A replica may not have replayed the minimum version yet, and has no cutover lock.
        const verdict = (lease.onReplica && !own.newer && (await this.askPrimary(shard, version))) || own;
        this.turnAwayIfOld(lease, verdict);
        if (verdict.isOpen) return;
      } catch (error) {
        // After a timeout or a cancel, nobody knows whether the lock was taken.
        if (sqlStateOf(error) !== undefined) connection.reusable = false;
        mapLock.giveUp();
        throw error;
      }
      this.recall(shard);
      state.opening ??= this.awaitCutover(shard).finally(() => (state.opening = undefined));
    }
  }

  /** For a connection that has its lock, but that the mover may have been unable to see or to end. */
  async recheck(lease: Lease, version: number): Promise<void> {
    this.turnAwayIfOld(lease, await this.askPrimary(lease.shard, version));
  }

  /** The mover ended this connection while the router was frozen, and the statement on it did not take effect. */
  wasEvicted({ connection }: Lease, error: unknown): boolean {
    if (sqlStateOf(error) !== TERMINATED || connection.hasCompleted) return false;
    const now = performance.now();
    return now - this.confirmedAt > MOVE_FENCE.doubtAfterMs || now - this.silenceEndedAt < EVICTION_NEWS_MS;
  }

  /** A move may have gone on without this router: it has just been frozen, or neither it nor the mover can see enough. */
  private doubts({ onReplica, node }: Lease): boolean {
    const now = performance.now();
    if (now - this.beatAt > MOVE_FENCE.doubtAfterMs || now - this.thawedAt < MOVE_FENCE.doubtAfterMs) return true;
    return onReplica && now - this.confirmedAt > MOVE_FENCE.doubtAfterMs && !this.source.isListed(node);
  }

  private hear(payload: string): void {
    const { shards, map } = this.source;
    const [shard, move] = [shards.get(payload), map?.document.move];
    if (shard) this.recall(shard);
    else if (payload === MOVE_FENCE.pauseIsNear && move) warmUp(shards.get(move.from), shards.get(move.to));
    else this.source.reread();
  }

  private recall(shard: Shard): void {
    for (const mapLock of this.stateOf(shard).mapLocks) mapLock.recall();
  }

  private turnAwayIfOld({ shard, node }: Lease, verdict: Verdict | undefined): void {
    if (!verdict?.newer) return;
    this.source.adopt(verdict.newer);
    throw new MapChanged(shard.name, node.name);
  }

  /** Undefined without a primary, when no move can go on either. */
  private async askPrimary({ primary }: Shard, version: number): Promise<Verdict | undefined> {
    try {
      return primary && (await withControl(primary, (connection) => askMinimumVersion(connection, version)));
    } catch (error) {
      if (isConnectionFailure(error)) return undefined;
      throw error;
    }
  }

  private async awaitCutover({ primary }: Shard): Promise<void> {
    if (!primary) return;
    const sql = `set local lock_timeout = 0; set local statement_timeout = 0;
      select pg_catalog.pg_advisory_xact_lock_shared(${MOVE_FENCE.cutoverLock})`;
    try {
      await withControl(primary, (connection) => connection.run(sql));
    } catch (error) {
      // The lock has gone with the server, which each waiter's own connection will find out.
      if (!isConnectionFailure(error)) throw error;
    }
  }

  private async admitPooled({ primary, name }: Shard): Promise<void> {
    if (!primary) return;
    const sql = 'set transaction isolation level read committed, read write; select pgyard.admit_pooled()';
    if ((await withControl(primary, (connection) => connection.rows(sql)))[0]?.[0] === 't') return;
    throw new YardError(
      'PGYARD_POOLER_DURING_MOVE',
      `a move involves shard "${name}", and this pool reaches it through a connection pooler, where it cannot be fenced.`,
      'connect to the servers directly until the move has ended (docs/rebalancing.md#poolers).',
    );
  }

  private stateOf(shard: Shard): ShardState {
    let state = this.states.get(shard);
    if (!state) this.states.set(shard, (state = { mapLocks: new Set() }));
    return state;
  }
}

/** Opens the connections that a cutover will need, so that callers do not wait for those on top of the pause. */
function warmUp(source: Shard | undefined, target: Shard | undefined): void {
  const busiest = Math.max(0, ...(source?.nodes ?? []).map(({ pool }) => pool.size));
  if (busiest === 0) return;
  source?.primary?.control.fill(1);
  target?.primary?.control.fill(1);
  for (const node of target?.nodes ?? []) if (node.monitor.liveness === 'up') node.pool.fill(busiest);
}
