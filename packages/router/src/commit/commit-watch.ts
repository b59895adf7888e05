import { setTimeout as sleep } from 'node:timers/promises';
import { TIMED_OUT, within } from '@pgyard/errors';
import type { Topology } from '../cluster/map/topology';
import { withControl } from '../cluster/nodes/control';
import type { Shard } from '../cluster/nodes/shard';
import { parsePreparedId, type PreparedId } from './prepared-id';
import { MIN_AGE_MS, PREPARED_SQL, type Resolver } from './resolver';

const MAX_WAIT_MS = 3000;
const MAX_POLL_MS = 50;
const MAX_RETRY_MS = 500;

const MAY_READ_DECISIONS_SQL = `select pg_catalog.has_table_privilege('pgyard.decision', 'select')`;
const READ_DECISIONS_SQL = 'select id from pgyard.decision where id = any ($1::pg_catalog.uuid[])';
// Any role may ask this way, but it waits up to half a second for each coordinator that is still deciding.
const ASK_DECISIONS_SQL = 'select id from pg_catalog.unnest($1::pg_catalog.uuid[]) id where pgyard.was_committed(id)';

/** One wait for one shard. */
interface Wait {
  /** The prepared transactions that it is still for. Undefined until the shard has answered. */
  left: readonly PreparedId[] | undefined;
  isOverdue: boolean;
}

/** Waits for the second phase of commits across shards, whichever router makes them. It uses only control connections. */
export class CommitWatch {
  /** These have outlasted one wait, and delay no other: shards until they answer, and transactions until they are gone. */
  private readonly silent = new WeakSet<Shard>();
  private readonly stuck = new WeakMap<Shard, readonly PreparedId[]>();
  private isSweeping = false;
  private isStopped = false;

  constructor(
    private readonly topology: Topology,
    private readonly resolver: Resolver,
  ) {}

  /** Resolves when each commit that is decided by now shows on every primary, or after `MAX_WAIT_MS`. Never rejects. */
  async awaitDecided(): Promise<void> {
    // The home shard is never prepared.
    const shards = [...this.topology.shards.values()].filter((shard) => !shard.isHome && !this.silent.has(shard));
    await Promise.all(shards.map((shard) => this.awaitShard(shard)));
  }

  stop(): void {
    this.isStopped = true;
  }

  private async awaitShard(shard: Shard): Promise<void> {
    const wait: Wait = { left: undefined, isOverdue: false };
    const following = this.follow(shard, wait);
    if ((await within(MAX_WAIT_MS, following, true)) !== TIMED_OUT) return;
    wait.isOverdue = true;
    if (wait.left) return void this.stuck.set(shard, [...(this.stuck.get(shard) ?? []), ...wait.left]);
    this.silent.add(shard);
    void following.then(() => this.silent.delete(shard));
  }

  private async follow(shard: Shard, wait: Wait): Promise<void> {
    const found = await this.preparedOn(shard);
    const foundAt = performance.now();
    const stuck = common(this.stuck.get(shard) ?? [], found);
    this.stuck.set(shard, stuck);
    wait.left = found.filter(({ transaction }) => !stuck.some((id) => id.transaction === transaction));
    let decided: readonly PreparedId[] | undefined;
    for (let pauseMs = 1; wait.left.length > 0 && !wait.isOverdue; pauseMs = Math.min(2 * pauseMs, MAX_POLL_MS)) {
      await sleep(pauseMs, undefined, { ref: false });
      // Most are gone by the second look, so their coordinators need not be asked.
      wait.left = common(wait.left, await this.preparedOn(shard, wait));
      // If a coordinator does not answer, its transactions may be decided.
      decided ??= await this.decidedAmong(wait.left).catch(() => undefined);
      if (decided) wait.left = common(wait.left, decided);
      if (wait.left.length > 0 && performance.now() - foundAt > MIN_AGE_MS) this.sweep();
    }
  }

  /** Asks until the shard answers. Gives none once it has been removed, the pool has ended or `wait` is overdue. */
  private async preparedOn(shard: Shard, wait?: Wait): Promise<PreparedId[]> {
    const { topology } = this;
    const isWanted = (): boolean => !this.isStopped && !wait?.isOverdue && topology.shards.get(shard.name) === shard;
    for (let pauseMs = 10; isWanted(); pauseMs = Math.min(2 * pauseMs, MAX_RETRY_MS)) {
      const { primary } = shard;
      const rows = primary && (await withControl(primary, (db) => db.rows(PREPARED_SQL)).catch(() => undefined));
      if (rows)
        return rows.flatMap(([gid]) => parsePreparedId(gid ?? '', topology.map?.clusterId ?? '', shard.name) ?? []);
      await sleep(pauseMs, undefined, { ref: false });
    }
    return [];
  }

  /** Those that their coordinators have committed. */
  private async decidedAmong(ids: readonly PreparedId[]): Promise<PreparedId[]> {
    const decided = new Set<string | null | undefined>();
    for (const name of new Set(ids.map(({ coordinator }) => coordinator))) {
      const { primary } = this.topology.shard(name);
      if (!primary) throw new Error(`shard "${name}" has no primary`);
      const asked = ids.filter(({ coordinator }) => coordinator === name).map(({ transaction }) => transaction);
      const rows = await withControl(primary, async (db) => {
        const mayRead = (await db.rows(MAY_READ_DECISIONS_SQL))[0]?.[0] === 't';
        return db.rows(mayRead ? READ_DECISIONS_SQL : ASK_DECISIONS_SQL, [asked]);
      });
      for (const [transaction] of rows) decided.add(transaction);
    }
    return ids.filter(({ transaction }) => decided.has(transaction));
  }

  /** The router may have died between the phases, and the next sweep could come after the wait is over. */
  private sweep(): void {
    if (this.isSweeping || this.isStopped) return;
    this.isSweeping = true;
    void this.resolver
      .sweep({ inBackground: true })
      .catch(() => undefined)
      .then(() => sleep(MAX_RETRY_MS, undefined, { ref: false }))
      .then(() => (this.isSweeping = false));
  }
}

function common(ids: readonly PreparedId[], others: readonly PreparedId[]): PreparedId[] {
  const transactions = new Set(others.map(({ transaction }) => transaction));
  return ids.filter(({ transaction }) => transactions.has(transaction));
}
