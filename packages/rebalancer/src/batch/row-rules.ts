import { eventually } from '@pgyard/admin';
import type { ShardName } from '@pgyard/shard-map';
import { ownsSql } from '@pgyard/shard-map/internal';
import { escapeLiteral } from 'pg';

import {
  findSeparatedRows,
  matchSql,
  mayCross,
  readForeignKeys,
  type End,
  type ForeignKey,
} from '../constraints/foreign-keys';
import { findLargeObject, readObjectColumns, type ObjectColumn } from '../constraints/large-objects';
import type { Problem } from '../constraints/problem';
import { findConflict, readUniqueIndexes, sharedValues, type UniqueIndex } from '../constraints/unique-indexes';
import { HERE_SQL } from '../fence/map-version-locks';
import type { MoverConnection } from '../cluster/mover-connection';
import { tablesMovedBy, movedRowsSql, type Listed } from '../cluster/tables';
import { waitWhileBlocked, type BatchRun } from '../run/batch-run';
import type { Replication } from './replication';
import type { Guard, Logged } from './write-log';

/** Something that must hold of a batch's rows at its cutover, and that a write during the copy can spoil. */
export interface RowRule {
  /** Reads whole tables. */
  find(): Promise<Problem | undefined>;
  /** The writes on the source that can spoil it. */
  readonly watches: readonly Watch[];
}

export interface Watch extends Logged {
  /** Whether a logged row may have broken the rule. `logged` is a FROM item called `w`. It reads only related rows. */
  isSuspect(source: MoverConnection, logged: string): Promise<boolean>;
}

const WRITERS_SQL = `SELECT own.transactionid::text AS xid FROM pg_locks own
  WHERE locktype = 'transactionid' AND mode = 'ExclusiveLock' AND virtualtransaction IN (
    SELECT virtualtransaction FROM pg_locks WHERE relation = $1::regclass AND ${HERE_SQL} AND mode = 'RowExclusiveLock')`;
const RUNNING_SQL = `SELECT FROM pg_locks WHERE transactionid::text = ANY ($1) AND mode = 'ExclusiveLock' LIMIT 1`;

export async function rowRules(run: BatchRun, replication: Replication): Promise<RowRule[]> {
  const { source, tables } = replication;
  // Replication stops at a conflict under any other index, but does not check one that is deferrable.
  const unchecked = (await readUniqueIndexes(source, tables)).filter(({ isDeferrable }) => isDeferrable);
  return [
    ...(await crossingKeys(run, run.move.from)).map((key) => staysTogether(run, replication, key)),
    ...(await readObjectColumns(source, tables)).map((column) => namesNoObject(replication, column)),
    ...unchecked.map((index) => staysUnique(run, replication, index)),
  ];
}

/**
 * A foreign key would let a row point at a copy that this shard is about to delete. These guards raise the error that
 * the foreign key would raise without the copy.
 */
export async function copyGuards(run: BatchRun, shard: ShardName): Promise<Guard[]> {
  return (await crossingKeys(run, shard)).flatMap((foreignKey) => {
    const { name, child, parent } = foreignKey;
    const key = parent.table?.key;
    if (!child.table || !key || !isMoved(run, parent)) return [];
    const owns = ownsSql(key.placement.distribution, key.type, `p.${key.sql}`);
    const message = `insert or update on table "${child.table.name}" violates foreign key constraint "${name}"`;
    const sql = `IF EXISTS (SELECT FROM ${parent.rows} p
        WHERE ${matchSql(foreignKey, 'NEW', child.columns)} AND p.${key.sql} IS NOT NULL AND NOT ${owns}) THEN
      RAISE foreign_key_violation USING MESSAGE = ${escapeLiteral(message)}, CONSTRAINT = ${escapeLiteral(name)},
        SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME, DETAIL = 'The row that it points to belongs to another shard.';
      END IF;`;
    return [{ table: child.table, columns: child.columns, sql }];
  });
}

async function crossingKeys(run: BatchRun, shard: ShardName): Promise<ForeignKey[]> {
  const all = await readForeignKeys(await run.cluster.primary(shard), run.cluster.map);
  return all.filter((key) => mayCross(key) && (isMoved(run, key.child) || isMoved(run, key.parent)));
}

function isMoved({ move }: BatchRun, { table }: End): boolean {
  return table !== undefined && tablesMovedBy(move, [table]).length > 0;
}

function staysTogether({ cluster, move }: BatchRun, { source }: Replication, key: ForeignKey): RowRule {
  const { parent, child } = key;
  const moves = ({ table }: End, alias: string): string => movedRowsSql(cluster.map, move, table, alias);
  // A parent's children move with its old key, so testing its old version covers them, and they need no index.
  const watch = (end: End, version: Logged['version']): Watch => ({
    table: end.table as Listed,
    version,
    columns: end.columns,
    async isSuspect(server, logged) {
      const parents = `SELECT ${moves(parent, 'p')} AS moves FROM ${parent.rows} p WHERE ${matchSql(key, 'w', end.columns)}`;
      // OFFSET keeps it a look-up for each logged row.
      const sql = `SELECT FROM ${logged}, LATERAL (${parents} OFFSET 0) p WHERE p.moves <> ${moves(end, 'w')} LIMIT 1`;
      return (await server.rows(sql)).length > 0;
    },
  });
  return {
    find: () => findSeparatedRows(source, key, cluster.map, [move]),
    watches: [watch(child, 'NEW'), watch(parent, 'OLD')],
  };
}

function namesNoObject({ source, filter }: Replication, column: ObjectColumn): RowRule {
  const { table, name } = column;
  const isSuspect: Watch['isSuspect'] = async (server, logged) =>
    (await findLargeObject(server, column, filter(table), logged)) !== undefined;
  return {
    find: () => findLargeObject(source, column, filter(table)),
    watches: [{ table, version: 'NEW', columns: [name], isSuspect }],
  };
}

// The target refuses a duplicate only once the copied row has arrived, so earlier writers there must end before the
// check.
function staysUnique(run: BatchRun, replication: Replication, index: UniqueIndex): RowRule {
  const { table, columns } = index;
  const filter = replication.filter(table);
  const { source, target } = replication;
  const { maxPauseMs } = run.limits;
  const theirs = { server: target, filter: `NOT ${filter}` };
  const isSuspect: Watch['isSuspect'] = async (server, logged) => {
    if (!(await replication.catchesUpBy(performance.now() + maxPauseMs))) return true;
    const haveEnded = await currentWriters(target, table);
    await eventually(haveEnded, maxPauseMs);
    if (!(await haveEnded())) return true;
    return !(await sharedValues(index, logged, { server, filter }, theirs).next()).done;
  };
  return {
    async find() {
      await replication.catchUp();
      const haveEnded = await currentWriters(target, table);
      await waitWhileBlocked(run, async () =>
        (await haveEnded()) ? undefined : `a long transaction on ${target.label}`,
      );
      return findConflict(index, { server: source, filter }, theirs);
    },
    watches: [{ table, version: 'NEW', columns, isSuspect }],
  };
}

/** Gives a test of whether the transactions that are writing the table now have ended. */
async function currentWriters(server: MoverConnection, { sql }: Listed): Promise<() => Promise<boolean>> {
  const xids = (await server.rows<{ xid: string }>(WRITERS_SQL, [sql])).map(({ xid }) => xid);
  return async () => xids.length === 0 || (await server.rows(RUNNING_SQL, [xids])).length === 0;
}
