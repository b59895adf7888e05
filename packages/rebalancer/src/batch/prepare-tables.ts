import { isLockTimeout } from '@pgyard/connection';
import type { ShardName } from '@pgyard/shard-map';
import { ownsSql } from '@pgyard/shard-map/internal';
import { escapeIdentifier, escapeLiteral } from 'pg';

import type { MoverConnection } from '../cluster/mover-connection';
import type { Listed } from '../cluster/row-key';
import type { Table } from '../cluster/tables';
import { identityFor, withSpareIdentity, type Identity } from '../replication/replica-identity';
import { waitWhileBlocked, type BatchRun } from '../run/batch-run';
import { isWrittenSql } from './copies-sql';

/** Of one table's changes, what is undone last has the lowest number. */
const UNDO_STEPS = {
  shared: -1,
  spare: 0,
  index: 1,
  identity: 2,
  wholeRow: 3,
  unowned: 4,
  log: 5,
  copies: 6,
  crossing: 7,
  arrivals: 8,
  changes: 9,
  parent: 10,
  child: 11,
  order: 12,
} as const;

export interface Change {
  readonly step: keyof typeof UNDO_STEPS;
  readonly sql: string;
  readonly undo: string;
}

/** The application's statements queue behind a lock that is being waited for, so the wait must be short. */
const LOCK_WAIT_MS = 50;
/** Waiting for this lock blocks no statement. It outlasts deadlock_timeout, after which autovacuum gives way. */
const VACUUM_WAIT_MS = 3000;

/**
 * Gives the tables the triggers and replica identities that a move needs. Each change is recorded with its undo SQL.
 */
export async function prepareTables(run: BatchRun, shard: ShardName, tables: readonly Table[]): Promise<void> {
  const server = await run.cluster.primary(shard);
  const done = await server.rows<{ relation: number; step: number }>(
    'SELECT relation::int8::float8, step FROM pgyard.move_undo',
  );
  for (const table of tables) {
    const identity = shard === run.move.from ? identityFor(table) : undefined;
    const changes = [
      ...unownedRowChanges(table),
      ...spareChanges(table),
      ...(identity ? sourceChanges(withSpareIdentity(table), identity) : []),
    ].filter(({ step }) => !done.some((entry) => entry.relation === table.oid && entry.step === UNDO_STEPS[step]));
    if (identity?.kind === 'index') await buildIndex(server, table, 'UNIQUE INDEX', identity.columns);
    if (changes.length === 0) continue;
    await underLock(run, server, table.sql, async () => {
      for (const change of changes) await server.query(`${change.sql}; ${recordSql(table, change)}`);
    });
  }
}

/** Makes one more change that lasts for the length of the move. */
export async function changeTable(
  run: BatchRun,
  shard: ShardName,
  table: Pick<Listed, 'oid' | 'sql'>,
  change: Change,
): Promise<void> {
  const server = await run.cluster.primary(shard);
  await underLock(run, server, table.sql, async () => {
    await server.query(`${change.sql}; ${recordSql(table, change)}`);
  });
}

/** Has one of the move's own tables dropped only once the triggers of all other tables, which may use it, are gone. */
export function dropLastSql(table: string): string {
  return `INSERT INTO pgyard.move_undo VALUES ('${table}'::regclass, ${UNDO_STEPS.shared}, 'DROP TABLE ${table}') ON CONFLICT DO NOTHING`;
}

/** Undoes all that `prepareTables` and `changeTable` have done on a shard. */
export async function restoreTables(run: BatchRun, shard: ShardName): Promise<void> {
  const server = await run.cluster.primary(shard);
  // Other tables' triggers rely on what those of parents note, and without it would take the shard's own rows for copies.
  const round = `CASE step WHEN ${UNDO_STEPS.parent} THEN 1 WHEN ${UNDO_STEPS.shared} THEN 2 ELSE 0 END`;
  const tables = await server.rows<{ relation: string; name: string; steps: number[]; statements: string[] }>(`
    SELECT relation, relation::regclass::text AS name, array_agg(step) AS steps, array_agg(statement ORDER BY step DESC) AS statements
    FROM pgyard.move_undo JOIN pg_class ON oid = relation GROUP BY ${round}, relation ORDER BY ${round}, relation`);
  for (const { relation, name, steps, statements } of tables) {
    await underLock(run, server, name, async () => {
      for (const statement of statements) await server.query(statement.replace('%TABLE%', () => name));
      await server.query('DELETE FROM pgyard.move_undo WHERE relation = $1 AND step = ANY ($2)', [relation, steps]);
    });
  }
  // The write logs and functions of tables that have been dropped are still there.
  const logsSql = 'SELECT statement FROM pgyard.move_undo WHERE step >= $1';
  for (const { statement } of await server.rows<{ statement: string }>(logsSql, [UNDO_STEPS.log])) {
    await server.query(statement);
  }
  await server.query('DELETE FROM pgyard.move_undo');
}

function unownedRowChanges({ sql, key }: Table): Change[] {
  if (!key) return [];
  const owned = ownsSql(key.placement.distribution, key.type, `OLD.${key.sql}`);
  // A row that this transaction has just given another shard's key is no copy: its guard is about to take it out.
  const isCopy = `OLD.${key.sql} IS NOT NULL AND NOT ${owned} AND NOT ${isWrittenSql('OLD')}`;
  // Triggers fire in the order of their names: this one before the application's.
  const definition = `BEFORE UPDATE OR DELETE ON ${sql} FOR EACH ROW WHEN (${isCopy})`;
  return [trigger('unowned', '!PGYARD_strays', `${definition} EXECUTE FUNCTION pgyard.skip_row()`)];
}

/** The target needs it too, to find the row that a change is for. */
function spareChanges(table: Table): Change[] {
  const { identityIndex } = withSpareIdentity(table);
  if (identityIndex === table.identityIndex) return [];
  const sql = `ALTER TABLE ONLY ${table.sql} REPLICA IDENTITY USING INDEX ${identityIndex}`;
  return [{ step: 'spare', sql, undo: restoreIdentitySql(table) }];
}

// An identity whose index has been dropped is the same as NOTHING.
function restoreIdentitySql({ identityKind, identityIndex }: Table): string {
  const other = identityKind === 'i' && identityIndex ? `USING INDEX ${identityIndex}` : 'NOTHING';
  return `ALTER TABLE ONLY %TABLE% REPLICA IDENTITY ${identityKind === 'd' ? 'DEFAULT' : other}`;
}

function sourceChanges(table: Table, identity: Identity): Change[] {
  const { sql, key, identityKind } = table;
  const changes: Change[] = [];
  if (identity.kind === 'full' || identity.kind === 'index') {
    changes.push({
      step: 'identity',
      sql: `ALTER TABLE ONLY ${sql} REPLICA IDENTITY ${identity.kind === 'full' ? 'FULL' : `USING INDEX ${indexName(table)}`}`,
      undo: restoreIdentitySql(table),
    });
  }
  if (key && table.mayToast && identity.kind !== 'full' && identityKind !== 'f') {
    // This trigger's name makes it fire after the application's, since they may change the key.
    const definition = `BEFORE UPDATE ON ${sql} FOR EACH ROW WHEN (OLD.${key.sql} IS DISTINCT FROM NEW.${key.sql})`;
    changes.push(trigger('wholeRow', '~PGYARD_whole_row', `${definition} EXECUTE FUNCTION pgyard.rewrite_row()`));
  }
  return changes;
}

export function trigger(step: Change['step'], name: string, definition: string): Change {
  const quoted = escapeIdentifier(name);
  return {
    step,
    sql: `CREATE OR REPLACE TRIGGER ${quoted} ${definition}`,
    undo: `DROP TRIGGER IF EXISTS ${quoted} ON %TABLE%`,
  };
}

/** Gives the table its one index of the move, without stopping writes. */
export async function buildIndex(
  server: MoverConnection,
  table: Table,
  kind: 'INDEX' | 'UNIQUE INDEX',
  columns: readonly string[],
): Promise<void> {
  const { schema } = await server.row<{ schema: string }>(
    'SELECT relnamespace::regnamespace::text AS schema FROM pg_class WHERE oid = $1',
    [table.oid],
  );
  const index = `${schema}.${indexName(table)}`;
  await server.query(recordSql(table, { step: 'index', undo: `DROP INDEX IF EXISTS ${index}` }));
  if ((await server.rows('SELECT FROM pg_index WHERE indexrelid = to_regclass($1) AND indisvalid', [index])).length > 0)
    return;
  await server.query(`DROP INDEX CONCURRENTLY IF EXISTS ${index}`);
  const list = columns.map((column) => escapeIdentifier(column)).join(', ');
  await server.query(`CREATE ${kind} CONCURRENTLY ${indexName(table)} ON ${table.sql} (${list})`);
}

function indexName({ oid }: Table): string {
  return `pgyard_move_${oid}`;
}

function recordSql({ oid }: Pick<Listed, 'oid'>, { step, undo }: Omit<Change, 'sql'>): string {
  return `INSERT INTO pgyard.move_undo VALUES (${oid}, ${UNDO_STEPS[step]}, ${escapeLiteral(undo)}) ON CONFLICT DO NOTHING`;
}

async function underLock(
  run: BatchRun,
  server: MoverConnection,
  table: string,
  work: () => Promise<void>,
): Promise<void> {
  const holdersSql = `SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE relation = $1::regclass
    AND datname = current_database() AND backend_type = 'client backend' AND xact_start < now() - interval '1 s' LIMIT 1`;
  await waitWhileBlocked(run, async () => {
    const [holder] = await server.rows<{ pid: number }>(holdersSql, [table]);
    if (holder) return `a long transaction (pid ${holder.pid} on ${server.label})`;
    try {
      await server.transaction(async () => {
        await server.query(`SET LOCAL idle_in_transaction_session_timeout = 2000; SET LOCAL lock_timeout = ${VACUUM_WAIT_MS};
          LOCK ${table} IN SHARE UPDATE EXCLUSIVE MODE; SET LOCAL lock_timeout = ${LOCK_WAIT_MS}`);
        await work();
      });
      return undefined;
    } catch (error) {
      if (!isLockTimeout(error)) throw error;
      return `a lock on ${table} on ${server.label}`;
    }
  });
}
