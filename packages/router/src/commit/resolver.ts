import { setTimeout as sleep } from 'node:timers/promises';
import { asError, describeError, settleAll, sqlStateOf, YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import pg from 'pg';
import type { Topology } from '../cluster/map/topology';
import { BackgroundTask } from '../cluster/nodes/background-task';
import { withControl } from '../cluster/nodes/control';
import type { NodeConnection } from '../cluster/nodes/node-connection';
import type { Shard } from '../cluster/nodes/shard';
import { formatPreparedId, parsePreparedId, type PreparedId } from './prepared-id';

/** A prepared transaction of ours that was found on a shard. */
export interface Recovered {
  readonly shard: ShardName;
  /** Its name in pg_prepared_xacts. */
  readonly gid: string;
  /** `open`: its router is still deciding, or `error` says what stood in the way. */
  readonly outcome: 'committed' | 'rolled-back' | 'open';
  readonly error?: string;
}

interface Sweep {
  /** Passes over shards that are away, and transactions that are young. */
  readonly inBackground?: boolean;
  readonly dryRun?: boolean | undefined;
}

const SWEEP_EVERY_MS = 3000;
/** A younger one is most likely in the hands of a live router. */
export const MIN_AGE_MS = 1000;
const FORGET_EVERY_MS = 60_000;
const RETRY_MS = 100;

export const PREPARED_SQL = `select gid, owner, extract(epoch from pg_catalog.clock_timestamp() - prepared)
  from pg_catalog.pg_prepared_xacts where database = pg_catalog.current_database() and gid like 'pgyard:%'`;
// Asked each time, since init can replace the functions at any moment.
const JUDGES_ROLES_SQL = `select pg_catalog.to_regprocedure('pgyard.outcome_of(pg_catalog.uuid, pg_catalog.name)')`;
const NO_SUCH_TRANSACTION = '42704';
const NOT_ITS_OWNER = '42501';

/** Finishes the commits across shards that a dead router or a crashed server left half done. */
export class Resolver {
  readonly task = new BackgroundTask(SWEEP_EVERY_MS, () => this.sweepInBackground());
  private readonly owed = new Map<Shard, Map<PreparedId, boolean>>();
  private forgottenAt = performance.now();

  constructor(private readonly topology: Topology) {}

  /** Throws if a shard cannot be searched, after dealing with all the others. */
  async sweep(sweep: Sweep): Promise<Recovered[]> {
    const shards = [...this.topology.shards.values()].filter(({ primary }) => primary ?? !sweep.inBackground);
    return (await settleAll(shards.map((shard) => this.sweepShard(shard, sweep)))).flat();
  }

  /** Notes an outcome that could not be carried out on the connection that prepared it. */
  owe(shard: Shard, id: PreparedId, committed: boolean): void {
    this.owed.set(shard, (this.owed.get(shard) ?? new Map<PreparedId, boolean>()).set(id, committed));
    // If this fails too, the shard's next statement or the next sweep tries again.
    this.settle(shard, performance.now()).catch(() => undefined);
  }

  owes(shard: Shard): boolean {
    return this.owed.size > 0 && this.owed.has(shard);
  }

  /** Until then a statement could miss a write that has been acknowledged. */
  async settle(shard: Shard, arrivedAt: number): Promise<void> {
    const debts = this.owed.get(shard) ?? new Map<PreparedId, boolean>();
    for (const [id, committed] of debts) {
      for (;;) {
        const node = await shard.waitForPrimary(arrivedAt);
        try {
          await withControl(node, (connection) => finish(connection, id, committed));
          break;
        } catch (error) {
          if (!(await shard.changeBefore(shard.waitDeadline(arrivedAt)))) throw unfinished(id, error);
        }
      }
      debts.delete(id);
      shard.changedAt = performance.now();
    }
    if (debts.size === 0 && this.owed.get(shard) === debts) this.owed.delete(shard);
  }

  /** After the connection was lost in mid-commit. Undefined if the coordinator does not tell in time. */
  async awaitDecision(id: PreparedId): Promise<boolean | undefined> {
    const deadline = this.topology.shard(id.coordinator).waitDeadline(performance.now());
    while (!this.task.isStopped && performance.now() < deadline) {
      const committed = await this.decisionOf(id).catch(() => undefined);
      if (committed !== undefined) return committed;
      await sleep(RETRY_MS);
    }
    return undefined;
  }

  /** `preparer` is the prepared transaction's owner, to whom a decision without a secret must belong. */
  private async decisionOf(
    { coordinator, transaction }: PreparedId,
    preparer?: string | null,
  ): Promise<boolean | undefined> {
    const { primary } = this.topology.shard(coordinator);
    if (!primary) throw new Error(`shard "${coordinator}", which decides it, has no primary`);
    const rows = await withControl(primary, async (connection) =>
      preparer && (await connection.rows(JUDGES_ROLES_SQL))[0]?.[0]
        ? connection.rows('select pgyard.outcome_of($1, $2)', [transaction, preparer])
        : connection.rows('select pgyard.was_committed($1)', [transaction]),
    );
    const answer = rows[0]?.[0];
    return answer ? answer === 't' : undefined;
  }

  private async sweepShard(shard: Shard, { inBackground, dryRun }: Sweep): Promise<Recovered[]> {
    const node = await shard.waitForPrimary(performance.now());
    const found: Recovered[] = [];
    for (const [gid, owner, seconds] of await withControl(node, (connection) => connection.rows(PREPARED_SQL))) {
      const id = parsePreparedId(gid ?? '', this.topology.map?.clusterId ?? '', shard.name);
      if (!id) continue;
      const entry: Recovered = { shard: shard.name, gid: formatPreparedId(id), outcome: 'open' };
      try {
        const committed =
          inBackground && Number(seconds) * 1000 < MIN_AGE_MS ? undefined : await this.decisionOf(id, owner);
        if (committed !== undefined && !dryRun)
          await withControl(node, (connection) => finish(connection, id, committed));
        found.push(committed === undefined ? entry : { ...entry, outcome: committed ? 'committed' : 'rolled-back' });
      } catch (error) {
        found.push({ ...entry, error: describeError(asError(error)) });
      }
    }
    return found;
  }

  private async sweepInBackground(): Promise<void> {
    const shards = [...this.topology.shards.values()];
    if (shards.length < 2) return;
    try {
      const primaries = shards.flatMap(({ primary }) => primary ?? []);
      const found = await this.sweep({ inBackground: true });
      if (primaries.length < shards.length || performance.now() - this.forgottenAt < FORGET_EVERY_MS) return;
      // Every shard was searched, so no decision but these is needed. The servers keep the recent ones in any case.
      this.forgottenAt = performance.now();
      const needed = found.map(({ gid }) => gid.split(':')[3]);
      for (const node of primaries) {
        await withControl(node, (connection) => connection.rows('select pgyard.forget_decisions($1)', [needed]));
      }
    } catch {
      // A shard went away under us. The next sweep is seconds off, and `pool.recover()` shows what is in the way.
    }
  }
}

async function finish(connection: NodeConnection, id: PreparedId, committed: boolean): Promise<void> {
  const gid = formatPreparedId(id);
  const run = (): Promise<unknown> =>
    connection.run(`${committed ? 'commit' : 'rollback'} prepared ${pg.escapeLiteral(gid)}`).catch((error: unknown) => {
      if (sqlStateOf(error) !== NO_SUCH_TRANSACTION) throw error;
    });
  try {
    await run();
  } catch (error) {
    // It was prepared under SET ROLE. Behind a pooler a role would stay on a connection that others share.
    if (sqlStateOf(error) !== NOT_ITS_OWNER || connection.isPooled) throw error;
    connection.reusable = false;
    await connection.rows(
      `select pg_catalog.set_config('role', owner, false) from pg_catalog.pg_prepared_xacts where gid = $1`,
      [gid],
    );
    await run();
  }
}

function unfinished(id: PreparedId, cause: unknown): YardError {
  return new YardError(
    'PGYARD_COMMIT_UNFINISHED',
    `an earlier commit has not been finished on shard "${id.shard}" (${describeError(asError(cause))}), so this statement was not sent.`,
    `run "pgyard recover" as a role that may finish the prepared transaction ${formatPreparedId(id)}.`,
    { cause },
  );
}
