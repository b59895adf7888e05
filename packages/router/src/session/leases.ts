import { asError, TIMED_OUT, within, YardError } from '@pgyard/errors';
import { freshReplica, isFresh, knownFreshReplica } from '../cluster/freshness/choose-replica';
import { isUnattainable, type Requirement } from '../cluster/freshness/requirement';
import type { Fence } from '../cluster/map/fence';
import { MapChanged } from '../cluster/map/map-changed';
import { located } from '../cluster/nodes/failures';
import { Lease, type LeaseEvents } from '../cluster/nodes/lease';
import type { Node } from '../cluster/nodes/node';
import type { NodeConnection } from '../cluster/nodes/node-connection';
import type { Shard } from '../cluster/nodes/shard';
import { Settings } from '../config/settings';
import { connectionLost, isConnectionFailure } from '../driver/connection';
import type { RunningStatement } from './running-statement';

// JSON, because under `array_nulls = off` an array cannot hold the NULL that resets a setting.
const APPLY_SETTINGS_SQL = `select pg_catalog.count(pg_catalog.set_config(name, value, false))
  from rows from (pg_catalog.unnest($1::pg_catalog.text[]), pg_catalog.json_array_elements_text($2::pg_catalog.json)) wanted(name, value)`;

const MAX_ADMIT_ATTEMPTS = 4;
/** How long BEGIN or `connect` waits for a connection that only `processID` may need. */
const RESERVE_MS = 1000;
const NONE: readonly Lease[] = [];
const nothing = (): void => undefined;

/** The connections that one client has, each with the client's settings. */
export class Leases {
  settings = Settings.NONE;
  /** Its statement can be run again in a new transaction, so it is the one to lose a deadlock. */
  givesWay = false;
  /** Replaced rather than changed, so that it can be walked while leases end. */
  private active = NONE;
  /** Set aside between `connect` or BEGIN and the next statement. It is not among the active ones. */
  private reserved: Lease | undefined;
  private closed: Error | undefined;

  constructor(
    private readonly events: LeaseEvents,
    private readonly fence: Fence,
    private readonly running: RunningStatement,
  ) {}

  get all(): readonly Lease[] {
    return this.active;
  }

  get isPinned(): boolean {
    for (const lease of this.active) if (lease.connection.pinned) return true;
    return false;
  }

  keptOn(shard: Shard): Lease | undefined {
    for (const lease of this.active) if (lease.kept && lease.shard === shard) return lease;
    return undefined;
  }

  /** Sets a connection to the primary aside, if one is to be had soon, so that `hold` finds it. Never rejects. */
  reserve(shard: Shard): Promise<unknown> | undefined {
    const node = shard.primary;
    if (!node || this.closed || this.reserved || this.keptOn(shard)) return undefined;
    const lease = new Lease(shard, node, false, this.events);
    const idle = node.pool.takeIdle(this.settings, lease);
    if (idle) this.reserved = Object.assign(lease, { connection: idle });
    if (idle || !node.pool.hasRoom || node.monitor.liveness !== 'up') return undefined;
    const opening = node.pool.take(this.settings, lease);
    return within(RESERVE_MS, opening).then((connection) => {
      if (connection !== TIMED_OUT && !this.closed && !this.reserved)
        this.reserved = Object.assign(lease, { connection });
      else opening.then((late) => node.pool.give(late, false), nothing);
    }, nothing);
  }

  endReservation(): void {
    const { reserved } = this;
    this.reserved = undefined;
    reserved?.node.pool.give(reserved.connection, false);
  }

  /** Keeps a connection to the primary until the client is released, if that takes no wait. */
  hold(shard: Shard): Lease | undefined {
    this.endReservation();
    const node = shard.primary;
    const lease =
      this.keptOn(shard) ??
      this.active.find((one) => one.node === node && !one.isFallback) ??
      (node && !this.closed ? this.idleLease(shard, node, false) : undefined);
    if (lease) lease.kept = true;
    return lease;
  }

  /** No promise if there is nothing to wait for, as is usual. */
  primary(shard: Shard, arrivedAt: number): Lease | Promise<Lease> {
    return this.primaryAtOnce(shard) ?? this.awaitPrimary(shard, arrivedAt);
  }

  primaryAtOnce(shard: Shard): Lease | undefined {
    const node = shard.primary;
    const kept = this.keptOn(shard);
    if (kept) return kept.node === node && !this.needsSettings(kept) ? kept : undefined;
    return node && this.readyLease(shard, node, false);
  }

  /** A replica if there is one, else the primary as far as `primaryFallback` allows. */
  reader(shard: Shard, requirement: Requirement, avoid: Set<Node>, arrivedAt: number): Lease | Promise<Lease> {
    const node = shard.monitor.isSettled ? knownFreshReplica(shard, requirement, avoid) : undefined;
    return (node && this.readyLease(shard, node, true)) ?? this.awaitReader(shard, requirement, avoid, arrivedAt, node);
  }

  private async awaitPrimary(shard: Shard, arrivedAt: number): Promise<Lease> {
    for (let firstFailureAt: number | undefined; ;) {
      const node = shard.primary ?? (await this.running.wait(primaryOf(shard), shard.waitForPrimary(arrivedAt)));
      const kept = this.keptOn(shard);
      if (kept?.node === node) return this.needsSettings(kept) ? this.applySettings(kept) : kept;
      if (kept) throw this.leaveFormerPrimary(kept);
      try {
        const lease = this.idleLease(shard, node, false) ?? (await this.newLease(shard, node, false));
        if (shard.primary === node) return this.needsSettings(lease) ? await this.applySettings(lease) : lease;
        this.end(lease);
      } catch (error) {
        const hasMovedOn = shard.primary !== node && isConnectionFailure(error);
        if (this.closed || !(hasMovedOn || isNodeTrouble(error))) throw error;
        if (hasMovedOn && shard.primary) continue;
        // Nothing was sent, so the statement can wait for this node or its successor.
        firstFailureAt ??= performance.now();
        const changed = shard.changeBefore(firstFailureAt + shard.options.nodeWaitMs);
        if (!(await this.running.wait(primaryOf(shard), changed)))
          throw connectionLost(node.name, shard.name, asError(error));
      }
    }
  }

  /** A replica that meets the requirement, or undefined. Nodes that let us down are added to `avoid`. */
  async replica(shard: Shard, requirement: Requirement, avoid: Set<Node>, chosen?: Node): Promise<Lease | undefined> {
    if (!shard.monitor.isSettled) await shard.monitor.settled;
    for (let waited = false; ; chosen = undefined) {
      const node =
        chosen ?? knownFreshReplica(shard, requirement, avoid) ?? (await freshReplica(shard, requirement, avoid));
      if (!node) {
        // One that the map has just brought deserves its first probe.
        const newcomers = shard.nodes.filter(({ monitor }) => monitor.liveness === 'unknown');
        if (newcomers.length === 0 || waited) return undefined;
        await Promise.all(newcomers.map((newcomer) => newcomer.probe()));
        waited = true;
        continue;
      }
      try {
        const lease = this.idleLease(shard, node, true) ?? (await this.newLease(shard, node, true));
        if (isFresh(shard, node, requirement))
          return this.needsSettings(lease) ? await this.applySettings(lease) : lease;
        this.end(lease);
      } catch (error) {
        // Whatever it was, down to a role that this replica has not heard of yet, another node may do.
        if (this.closed || this.running.isStopped) throw error;
      }
      avoid.add(node);
    }
  }

  /** `chosen` has had its turn from the balancer already. */
  private async awaitReader(
    shard: Shard,
    requirement: Requirement,
    avoid: Set<Node>,
    arrivedAt: number,
    chosen: Node | undefined,
  ): Promise<Lease> {
    // The token may come from a timeline that this pool has not heard of, which its primary then lacks too.
    if (isUnattainable(requirement)) await shard.checkRoles();
    for (let deadline: number | undefined; ; chosen = undefined) {
      const replica = await this.replica(shard, requirement, avoid, chosen);
      if (replica) return replica;
      if (shard.nodes.length === 1) return this.primary(shard, arrivedAt);
      const mayFallBack = shard.fallbacks < shard.options.fallbackLimit;
      if (mayFallBack && shard.primary) return this.fallBack(shard, arrivedAt);
      deadline ??= shard.waitDeadline(arrivedAt);
      const what = `a node of shard "${shard.name}"`;
      if (shard.refusal() || !(await this.running.wait(what, shard.changeBefore(deadline)))) {
        if (mayFallBack) return this.fallBack(shard, arrivedAt);
        throw noReplica(shard);
      }
      avoid.clear();
    }
  }

  /** For a hedge, which may be cancelled and so must not use the connection that the client keeps. */
  async spareOnPrimary(shard: Shard): Promise<Lease | undefined> {
    const node = shard.primary;
    if (!node || shard.fallbacks >= shard.options.fallbackLimit) return undefined;
    const lease = this.idleLease(shard, node, false) ?? (await this.newLease(shard, node, false));
    shard.fallbacks++;
    lease.isFallback = true;
    return this.needsSettings(lease) ? this.applySettings(lease) : lease;
  }

  /**
   * The lease once it may carry work planned on that version of the map, or without one on the newest. Nothing has
   * been sent yet, so if its connection fails, `another` is asked for one.
   */
  async admit(
    first: Lease,
    version: number | undefined,
    another: (failed: Lease) => Lease | Promise<Lease>,
  ): Promise<Lease> {
    for (let lease = first, attempt = 1; ; attempt++) {
      const { connection } = lease;
      const wanted = version ?? this.fence.version;
      if (wanted === undefined || this.fence.passes(lease, wanted)) return lease;
      try {
        if (lease.onReplica && !lease.inTransaction) {
          lease.suspect = () => connection.destroy(new Error('it stopped answering'));
        }
        await this.fence.admit(lease, wanted, this.running);
        lease.suspect = undefined;
        return lease;
      } catch (error) {
        this.end(lease);
        const isCurable =
          error instanceof MapChanged ? version === undefined : isConnectionFailure(error) || lease.onReplica;
        const isFinal = this.closed || this.running.isStopped || lease.inTransaction || attempt >= MAX_ADMIT_ATTEMPTS;
        if (!isCurable || isFinal) throw located(error, lease);
        lease = await another(lease);
      }
    }
  }

  /** After a statement: gives the connection back unless the client still needs it. */
  end(lease: Lease): void {
    if (lease.isFallback) lease.shard.fallbacks--;
    lease.isFallback = false;
    lease.suspect = undefined;
    if (!lease.inTransaction && this.active.includes(lease)) lease.connection.mapLock?.rest();
    if ((lease.kept || lease.inTransaction) && !lease.connection.failure) return;
    if (!this.active.includes(lease)) return;
    this.active = this.active.length === 1 ? NONE : this.active.filter((other) => other !== lease);
    lease.node.pool.give(lease.connection);
  }

  drop(lease: Lease): void {
    lease.kept = false;
    this.end(lease);
  }

  /** When the client is released: keeps only what holds its state. */
  rest(): void {
    this.endReservation();
    for (const lease of this.active) {
      lease.kept = lease.connection.pinned;
      this.end(lease);
    }
  }

  async close(reason: Error): Promise<void> {
    this.closed = reason;
    this.endReservation();
    const leases = this.active;
    this.active = NONE;
    await Promise.all(leases.map(({ connection }) => connection.close()));
  }

  private async fallBack(shard: Shard, arrivedAt: number): Promise<Lease> {
    shard.fallbacks++;
    try {
      const lease = await this.primary(shard, arrivedAt);
      lease.isFallback = true;
      return lease;
    } catch (error) {
      shard.fallbacks--;
      throw error;
    }
  }

  private leaveFormerPrimary(lease: Lease): Error {
    const error = new YardError(
      'PGYARD_CONNECTION_LOST',
      `shard "${lease.shard.name}" has a new primary, and what this client held on the old one is gone.`,
      'release the client and take another.',
    );
    // Sequence state is lost too, and another connection's lastval() would be a wrong answer.
    lease.connection.destroy(error);
    return error;
  }

  private readyLease(shard: Shard, node: Node, onReplica: boolean): Lease | undefined {
    return this.closed ? undefined : this.idleLease(shard, node, onReplica, true);
  }

  private idleLease(shard: Shard, node: Node, onReplica: boolean, withSettings = false): Lease | undefined {
    if (this.closed) throw this.closed;
    const lease = new Lease(shard, node, onReplica, this.events);
    const connection = node.pool.takeIdle(this.settings, lease, withSettings);
    if (!connection) return undefined;
    lease.connection = connection;
    this.active = this.active === NONE ? [lease] : [...this.active, lease];
    return lease;
  }

  private async newLease(shard: Shard, node: Node, onReplica: boolean): Promise<Lease> {
    const lease = new Lease(shard, node, onReplica, this.events);
    const giveBack = (late: NodeConnection): void => node.pool.give(late, false);
    const taking = node.pool.take(this.settings, lease);
    lease.connection = await this.running.wait(`a connection to node "${node.name}"`, taking, giveBack);
    this.active = this.active === NONE ? [lease] : [...this.active, lease];
    if (!this.closed) return lease;
    this.end(lease);
    throw this.closed;
  }

  private needsSettings({ connection }: Lease): boolean {
    return connection.settings.key !== this.settings.key;
  }

  private async applySettings(lease: Lease): Promise<Lease> {
    const { connection } = lease;
    const wanted = this.settings;
    const steps = connection.settings.stepsTo(wanted);
    const values = JSON.stringify(steps.map(([, value]) => value));
    try {
      await connection.rows(APPLY_SETTINGS_SQL, [steps.map(([name]) => name), values]);
    } catch (error) {
      this.end(lease);
      throw error;
    }
    connection.settings = wanted;
    connection.doubtMark();
    return lease;
  }
}

function primaryOf({ name }: Shard): string {
  return `the primary of shard "${name}"`;
}

/** The node is away or restarting, as opposed to turning us down or our options being wrong. */
function isNodeTrouble(error: unknown): boolean {
  if (!isConnectionFailure(error)) return false;
  const { code = '', syscall, message } = error as NodeJS.ErrnoException;
  if (message.includes('connection timeout')) return false;
  return (
    syscall !== undefined ||
    message.includes('terminated') ||
    ['57P', 'ECONN', 'ETIMEDOUT', 'EHOSTUNREACH', 'ENETUNREACH', 'PGYARD_'].some((start) => code.startsWith(start))
  );
}

function noReplica(shard: Shard): YardError {
  return new YardError(
    'PGYARD_NO_REPLICA',
    `no replica of shard "${shard.name}" is fresh enough for this read, and primaryFallback keeps it off the primary.`,
    "see pool.status(). Allow more lag, raise primaryFallback, or route the read with { target: 'primary' }.",
  );
}
