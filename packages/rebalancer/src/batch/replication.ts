import { TIMELINE_SQL } from '@pgyard/replica-health/internal';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { escapeLiteral } from 'pg';

import { conflicts } from '../check/check-rows';
import { cannotFollowChanges, describeUnmatchable } from '../check/check-tables';
import { stateOf, type MoverConnection } from '../cluster/mover-connection';
import { tablesMovedBy, readTablesAndClaims, rowFilter, type RowFilter, type Table } from '../cluster/tables';
import { BatchFailure, waitWhileBlocked, type BatchRun } from '../run/batch-run';
import { runUnlogged } from '../replication/run-unlogged';
import { createSubscription, replicationName, sourceConninfo } from '../replication/subscription';
import { followDepartures } from './follow-departures';
import { refuseLateCopies } from './refuse-late-copies';
import { filterOnTarget, isFilteredOnTarget } from './target-filter';

const POLL_MS = 50;
const CHECK_EVERY_MS = 1000;
/** PostgreSQL restarts a worker that fails, so one error may be temporary. */
const MAX_ERRORS = 4;
const OBJECT_IN_USE = '55006';

/** Stored on the subscription, and compared by whichever release resumes the move, so its form must not change. */
const COMMENT_SQL = `'timeline ' || lpad(upper(to_hex(${TIMELINE_SQL})), 8, '0')`;
const OWN_SUBSCRIPTION = 'subname = $1 AND subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())';
const COPYING_SQL = `SELECT srrelid::text AS relation, srsubstate = 'r' AS "isReady",
    (SELECT sum(tuples_processed) FROM pg_stat_progress_copy p JOIN pg_stat_subscription w USING (pid)
     WHERE w.subid = srsubid AND p.relid = srrelid AND p.relid IS DISTINCT FROM to_regclass('pgyard.claim'))::float8 AS rows
  FROM pg_subscription_rel JOIN pg_subscription s ON s.oid = srsubid WHERE ${OWN_SUBSCRIPTION}`;
const SLOT_SQL = `SELECT wal_status = 'lost' AS "isLost", pg_wal_lsn_diff(pg_current_wal_lsn(), restart_lsn)::float8 AS bytes
  FROM pg_replication_slots WHERE slot_name = $1`;

/** The logical replication of one batch. */
export class Replication {
  readonly name: string;
  readonly filter: RowFilter;
  private errorsBefore: number | undefined;
  private errorsExamined = 0;
  private checkedAt = -Infinity;

  private constructor(
    private readonly run: BatchRun,
    readonly source: MoverConnection,
    readonly target: MoverConnection,
    /** As they are on the source. */
    readonly tables: readonly Table[],
    readonly targetTables: readonly Table[],
  ) {
    this.name = replicationName(run.cluster);
    this.filter = rowFilter(run.cluster.map, run.move);
  }

  static async of(run: BatchRun): Promise<Replication> {
    const { cluster, move } = run;
    const [source, target] = [await cluster.primary(move.from), await cluster.primary(move.to)];
    const moved = async (server: MoverConnection): Promise<Table[]> =>
      tablesMovedBy(move, await readTablesAndClaims(server, cluster.map));
    return new Replication(run, source, target, await moved(source), await moved(target));
  }

  /** Whether an earlier run set up replication for these tables, and it can be resumed. */
  async isIntact(): Promise<boolean> {
    const { source, target, name, tables } = this;
    const [slot] = await source.rows<{ isLost: boolean }>(SLOT_SQL, [name]);
    // A promoted standby has the subscription, but may lack changes that the slot will not send again.
    const subscribed = await target.rows(
      `SELECT FROM pg_subscription WHERE ${OWN_SUBSCRIPTION} AND subenabled
        AND obj_description(oid, 'pg_subscription') = ${COMMENT_SQL}`,
      [name],
    );
    const published = await source.rows<{ oid: number }>(
      'SELECT prrelid::int8::float8 AS oid FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid WHERE pubname = $1',
      [name],
    );
    const hasAll = tables.every(({ oid }) => published.some((table) => table.oid === oid));
    return slot?.isLost === false && subscribed.length > 0 && hasAll;
  }

  async start(): Promise<void> {
    const { source, target, name, run } = this;
    await filterOnTarget(run, this.tables, this.targetTables);
    await followDepartures(run, this.targetTables);
    await refuseLateCopies(run, this.targetTables);
    const tables = this.tables.map((table) =>
      table.path || isFilteredOnTarget(table) ? `ONLY ${table.sql}` : `ONLY ${table.sql} WHERE ${this.filter(table)}`,
    );
    // Not TRUNCATE, which would take the target's own rows too.
    await source.query(`CREATE PUBLICATION ${name} FOR TABLE ${[...tables, 'pgyard.beacon'].join(', ')}
      WITH (publish = 'insert, update, delete')`);
    // The slot is made separately: a subscription that makes its own hangs if both databases are on one server.
    await source.query(`SELECT pg_create_logical_replication_slot($1, 'pgoutput')`, [name]);
    const connection = await sourceConninfo(run.cluster, run.move.from);
    const asOwner = target.facts.major >= 16 ? ', run_as_owner = true' : '';
    await target.transaction(async () => {
      await createSubscription(target, name, connection, `streaming = off${asOwner}`);
      const { timeline } = await target.row<{ timeline: string }>(`SELECT ${COMMENT_SQL} AS timeline`);
      await target.query(`COMMENT ON SUBSCRIPTION ${name} IS ${escapeLiteral(timeline)}`);
    });
  }

  /** Resolves when every table has been copied and follows the source. */
  async copy(): Promise<void> {
    const { run, target } = this;
    const copied = new Map<string, number>();
    const sum = (): number => [...copied.values()].reduce((all, rows) => all + rows, 0);
    const advance = async (): Promise<'done' | 'moved' | 'stuck'> => {
      await this.checkHealth();
      // An idle subscription looks at its tables only once a second.
      await this.sendBeacon();
      const before = sum();
      const states = await target.quickRows<{ relation: string; isReady: boolean; rows: number | null }>(COPYING_SQL, [
        this.name,
      ]);
      for (const { relation, rows } of states) if (rows !== null) copied.set(relation, rows);
      await run.tracker.copied(sum());
      if (states.every(({ isReady }) => isReady)) return 'done';
      return sum() === before ? 'stuck' : 'moved';
    };
    for (let state = await advance(); state !== 'done';) {
      await sleep(POLL_MS);
      await waitWhileBlocked(run, async () =>
        (state = await advance()) === 'stuck'
          ? 'the copy to go on, which open transactions on the source delay'
          : undefined,
      );
    }
  }

  /** Resolves once a change reaches the target within `maxPauseMs`. */
  async catchUp(): Promise<void> {
    const { run, target } = this;
    await waitWhileBlocked(run, async () => {
      await this.checkHealth();
      const isClose = await this.catchesUpBy(performance.now() + run.limits.maxPauseMs);
      return isClose ? undefined : `${target.label} to catch up`;
    });
  }

  /** Whether the target has, by the deadline, all that the source has committed by now. Changes arrive in commit order. */
  async catchesUpBy(deadline: number): Promise<boolean> {
    const id = await this.sendBeacon();
    for (;;) {
      if ((await this.target.quickRows('SELECT FROM pgyard.beacon WHERE id = $1', [id])).length > 0) return true;
      if (performance.now() > deadline) return false;
      await sleep(1);
    }
  }

  /** Throws if a table has been altered, truncated, added or dropped since this began. */
  async checkTables(source = this.source): Promise<void> {
    const { cluster, move } = this.run;
    const shape = (tables: readonly Table[]): string =>
      JSON.stringify(tables.map(({ oid, sql, file, columns, path }) => [oid, sql, file, columns, path?.keys[0].oid]));
    for (const [server, before] of [
      [source, this.tables],
      [this.target, this.targetTables],
    ] as const) {
      if (shape(tablesMovedBy(move, await readTablesAndClaims(server, cluster.map))) === shape(before)) continue;
      throw new BatchFailure(
        'PGYARD_SCHEMA_CHANGED',
        `a table was altered, truncated or rewritten on ${server.label} while its rows were being copied.`,
        'the batch was undone. Make the same change on every shard, and run the command again.',
      );
    }
  }

  private async sendBeacon(): Promise<string> {
    const id = randomUUID();
    await this.source.quickRows(`SET LOCAL synchronous_commit = local; DELETE FROM pgyard.beacon;
      INSERT INTO pgyard.beacon VALUES ('${id}')`);
    return id;
  }

  private async checkHealth(): Promise<void> {
    if (performance.now() - this.checkedAt < CHECK_EVERY_MS) return;
    this.checkedAt = performance.now();
    const { source, target, name, run } = this;
    await this.checkTables();
    const [slot] = await source.quickRows<{ isLost: boolean; bytes: number }>(SLOT_SQL, [name]);
    if (!slot || slot.isLost || slot.bytes > run.limits.maxSlotBytes) {
      throw new BatchFailure(
        'PGYARD_SLOT_LIMIT',
        `the slot on ${source.label} held back more WAL than it may.`,
        'the batch was undone. Raise --max-slot-size or max_slot_wal_keep_size, or move at a quieter time.',
      );
    }
    const [stats] = await target.quickRows<{ errors: number }>(
      'SELECT (apply_error_count + sync_error_count)::float8 AS errors FROM pg_stat_subscription_stats WHERE subname = $1',
      [name],
    );
    if (stats && stats.errors > this.errorsExamined) {
      this.errorsExamined = stats.errors;
      const [conflict] = await conflicts(run.cluster, run.move, []);
      if (conflict) throw new BatchFailure(...conflict);
    }
    this.errorsBefore ??= stats?.errors;
    if (stats && stats.errors - (this.errorsBefore ?? 0) < MAX_ERRORS) return;
    for (const table of this.tables) {
      if (!(await cannotFollowChanges(source, table))) continue;
      throw new BatchFailure(
        'PGYARD_NO_REPLICA_IDENTITY',
        `the subscription on ${target.label} keeps failing, as it must if one of these is updated or deleted: ${describeUnmatchable(table)}.`,
        'the batch was undone. Give the table a primary key, use jsonb, or move while its rows are only being inserted.',
      );
    }
    throw new BatchFailure(
      'PGYARD_REPLICATION_FAILED',
      `the subscription on ${target.label} keeps failing. That server's log says why.`,
      'the batch was undone. If a unique value was on both shards for a moment, run the command again.',
    );
  }
}

/** Drops whatever there is of the subscription, its slots and the publication. */
export async function dropReplication(run: BatchRun): Promise<void> {
  const { cluster, move } = run;
  const name = replicationName(cluster);
  const [source, target] = [await cluster.primary(move.from), await cluster.primary(move.to)];
  const [own] = await target.rows<{ oid: string }>(`SELECT oid FROM pg_subscription WHERE ${OWN_SUBSCRIPTION}`, [name]);
  if (own) {
    // Without a slot name, the subscription can be dropped whatever has become of the slot.
    await target.query(`ALTER SUBSCRIPTION ${name} DISABLE`);
    await target.query(`ALTER SUBSCRIPTION ${name} SET (slot_name = NONE)`);
    // In mid-copy the drop still calls on the source, and would wait minutes for a former primary whose host is gone.
    const connection = await sourceConninfo(cluster, move.from);
    await target.transaction(() =>
      runUnlogged(target, `ALTER SUBSCRIPTION ${name} CONNECTION ${escapeLiteral(connection)}`),
    );
    await target.query(`DROP SUBSCRIPTION ${name}`);
  }
  const slotsSql = `FROM pg_replication_slots WHERE database = current_database() AND (slot_name = $1 OR slot_name LIKE $2)`;
  const { system } = await target.row<{ system: string }>(
    'SELECT system_identifier AS system FROM pg_control_system()',
  );
  const names = [name, own ? `pg\\_${own.oid}\\_sync\\_%\\_${system}` : name];
  await waitWhileBlocked(run, async () => {
    try {
      await source.query(`SELECT pg_terminate_backend(active_pid) ${slotsSql}`, names);
      await source.query(`SELECT pg_drop_replication_slot(slot_name) ${slotsSql}`, names);
      return undefined;
    } catch (error) {
      if (stateOf(error) !== OBJECT_IN_USE && stateOf(error) !== '42704') throw error;
      return `the slot on ${source.label} to be let go`;
    }
  });
  await source.query(`DROP PUBLICATION IF EXISTS ${name}`);
  for (const server of [source, target]) await server.query('DELETE FROM pgyard.beacon');
}
