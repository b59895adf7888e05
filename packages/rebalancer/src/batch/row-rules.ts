import { eventually } from '@pgyard/admin';
import type { ShardName } from '@pgyard/shard-map';
import { matchSql } from '@pgyard/shard-map/internal';
import { escapeLiteral } from 'pg';

import { findSeparatedRows, mayBeParted, readForeignKeys, type End, type ListedKey } from '../constraints/foreign-keys';
import { findLargeObject, readObjectColumns, type ObjectColumn } from '../constraints/large-objects';
import type { Problem } from '../constraints/problem';
import { canCompareRows, hasLookalike, mayHaveLookalikes } from '../constraints/row-values';
import { findConflict, readUniqueIndexes, sharedValues, type UniqueIndex } from '../constraints/unique-indexes';
import { HERE_SQL } from '../fence/map-version-locks';
import type { MoverConnection } from '../cluster/mover-connection';
import type { Listed } from '../cluster/row-key';
import { tablesMovedBy, movedRowsSql, ownedSql, type Table } from '../cluster/tables';
import { isMatchedByValues } from '../replication/replica-identity';
import { waitWhileBlocked, type BatchRun } from '../run/batch-run';
import { isCopySql, ownsRowSql } from './copies-sql';
import type { Replication } from './replication';
import type { Guard, Logged } from './write-log';

/** Something that must hold of a batch's rows at its cutover, and that a write during the copy can spoil. */
export interface RowRule {
  /** Reads whole tables. */
  find(): Promise<Problem | undefined>;
  /** The writes on the source that can spoil it. */
  readonly watches: readonly Watch[];
  /** Only comparing the two shards again shows whether a suspect write has spoiled it. */
  readonly needsCompare?: true;
}

export interface Watch extends Logged {
  /** Whether a logged row may have broken the rule. `logged` is a FROM item called `w`. */
  isSuspect(source: MoverConnection, logged: string): Promise<boolean>;
}

type Find = (server: MoverConnection) => Promise<Problem | undefined>;

const WRITERS_SQL = `SELECT own.transactionid::text AS xid FROM pg_locks own
  WHERE locktype = 'transactionid' AND mode = 'ExclusiveLock' AND virtualtransaction IN (
    SELECT virtualtransaction FROM pg_locks WHERE relation = $1::regclass AND ${HERE_SQL} AND mode = 'RowExclusiveLock')`;
const RUNNING_SQL = `SELECT FROM pg_locks WHERE transactionid::text = ANY ($1) AND mode = 'ExclusiveLock' LIMIT 1`;
/** In a trigger: `c` is the row NEW, in its latest version. */
const IS_NEW_ROW = `c.tableoid = TG_RELID AND c.ctid = (SELECT currtid2(TG_RELID::regclass::text, NEW.ctid))`;

export async function rowRules(run: BatchRun, replication: Replication): Promise<RowRule[]> {
  const { source, tables } = replication;
  // Replication stops at a conflict under any other index, but does not check one that is deferrable.
  const unchecked = (await readUniqueIndexes(source, tables)).filter(({ isDeferrable }) => isDeferrable);
  const keys = await readForeignKeys(source, run.cluster.map);
  const byValues = [];
  for (const table of tables.filter((one) => isMatchedByValues(one) && mayHaveLookalikes(one)))
    if (await canCompareRows(source, table)) byValues.push(changesRightRow(table));
  return [
    ...byValues,
    ...keys.filter((key) => isAtRisk(run, key)).map((key) => staysTogether(run, replication, key, keys)),
    ...(await readObjectColumns(source, tables)).map((column) => namesNoObject(run, replication, column, keys)),
    ...unchecked.map((index) => staysUnique(run, replication, index)),
  ];
}

/**
 * A foreign key would let a row point at a copy that this shard is about to delete. These guards raise the error that
 * the foreign key would raise without the copy.
 */
export async function copyGuards(run: BatchRun, shard: ShardName): Promise<Guard[]> {
  const { map } = run.cluster;
  const isHome = shard === map.home;
  const keys = await readForeignKeys(await run.cluster.primary(shard), map);
  return keys.flatMap((key) => {
    const { name, kind, child, parent } = key;
    if (!child.table || !parent.table || !isMoved(run, parent) || !(kind === 'parent' || isAtRisk(run, key))) return [];
    const message = `insert or update on table "${child.table.name}" violates foreign key constraint "${name}"`;
    // A row that has been given to another shard is no longer here, and is checked there. Others of its statement may
    // be about to follow it.
    const isHere =
      kind === 'parent'
        ? `EXISTS (SELECT FROM ${child.rows} c WHERE ${IS_NEW_ROW} AND ${matchSql(key, 'c', child.columns)})`
        : ownsRowSql(child.table, 'NEW', isHome);
    const sql = `IF EXISTS (SELECT FROM ${parent.rows} p WHERE ${matchSql(key, 'NEW', child.columns)}
        AND CASE WHEN ${isCopySql(parent.table, 'p', isHome)} THEN ${isHere} ELSE false END) THEN
      RAISE foreign_key_violation USING MESSAGE = ${escapeLiteral(message)}, CONSTRAINT = ${escapeLiteral(name)},
        SCHEMA = TG_TABLE_SCHEMA, TABLE = TG_TABLE_NAME, DETAIL = 'The row that it points to belongs to another shard.';
      END IF;`;
    return [{ table: child.table, columns: child.columns, sql }];
  });
}

function isAtRisk(run: BatchRun, key: ListedKey): boolean {
  return mayBeParted(key, run.cluster.map) && (isMoved(run, key.child) || isMoved(run, key.parent));
}

function isMoved({ move }: BatchRun, { table }: End): boolean {
  return table !== undefined && tablesMovedBy(move, [table]).length > 0;
}

function staysTogether(run: BatchRun, { source }: Replication, key: ListedKey, all: readonly ListedKey[]): RowRule {
  const { parent, child } = key;
  const find: Find = (server) => findSeparatedRows(server, key, run.cluster.map, [run.move]);
  // A parent's children move with its old key, so testing its old version covers them, and they need no index.
  const parentWatch = watchSides(run, key, 'OLD');
  return {
    find: () => find(source),
    watches: [
      watchSides(run, key, 'NEW'),
      parent.table?.path ? confirmed(parentWatch, find) : parentWatch,
      ...[child, parent].flatMap(({ table }) => watchAncestors(run, table, all, find)),
    ],
  };
}

/** Suspects a new row of the child, or an old one of the parent, that is not on the same side as the parent is now. */
function watchSides({ cluster, move }: BatchRun, key: ListedKey, version: Logged['version']): Watch {
  const { parent } = key;
  const end = version === 'NEW' ? key.child : parent;
  const moves = ({ table }: End, alias: string): string => movedRowsSql(cluster.map, move, table, alias);
  // A logged row dangles if its own parent has gone since. A new version is then obsolete, and an old one's side unknown.
  const differs = version === 'NEW' ? '<>' : 'IS DISTINCT FROM';
  return {
    table: end.table as Listed,
    version,
    columns: end.columns,
    async isSuspect(server, logged) {
      const parents = `SELECT ${moves(parent, 'p')} AS moves FROM ${parent.rows} p WHERE ${matchSql(key, 'w', end.columns)}`;
      // OFFSET keeps it a look-up for each logged row.
      const sql = `SELECT FROM ${logged}, LATERAL (${parents} OFFSET 0) p WHERE p.moves ${differs} ${moves(end, 'w')} LIMIT 1`;
      return (await server.rows(sql)).length > 0;
    },
  };
}

/** A row enters or leaves the batch with any of its ancestors, without being written itself. */
function watchAncestors(run: BatchRun, table: Listed | undefined, all: readonly ListedKey[], find: Find): Watch[] {
  const placing = all.filter((key) => table?.path?.keys.some(({ oid }) => oid === key.oid));
  return placing.map((key) => confirmed(watchSides(run, key, 'OLD'), find));
}

/** Rows may change parents all the time, so a suspicion alone must not keep the cutover away. */
function confirmed(watch: Watch, find: Find): Watch {
  return {
    ...watch,
    isSuspect: async (server, logged) => (await watch.isSuspect(server, logged)) && (await find(server)) !== undefined,
  };
}

function namesNoObject(
  run: BatchRun,
  { source, filter }: Replication,
  column: ObjectColumn,
  keys: readonly ListedKey[],
): RowRule {
  const { table, name } = column;
  const find: Find = (server) => findLargeObject(server, column, filter(table));
  const isSuspect: Watch['isSuspect'] = async (server, logged) =>
    (await findLargeObject(server, column, filter(table, 'w'), logged)) !== undefined;
  return {
    find: () => find(source),
    watches: [{ table, version: 'NEW', columns: [name], isSuspect }, ...watchAncestors(run, table, keys, find)],
  };
}

/** Of two rows that are equal and yet differ, the target may change the wrong one. */
function changesRightRow(table: Table): RowRule {
  const isSuspect: Watch['isSuspect'] = (server, logged) => hasLookalike(server, table, logged);
  return {
    find: () => Promise.resolve(undefined),
    watches: [{ table, version: 'OLD', columns: table.columns.map(({ name }) => name), isSuspect }],
    needsCompare: true,
  };
}

// The target refuses a duplicate only once the copied row has arrived, so earlier writers there must end before the
// check.
function staysUnique(run: BatchRun, replication: Replication, index: UniqueIndex): RowRule {
  const { table, columns } = index;
  const { source, target } = replication;
  const { maxPauseMs } = run.limits;
  // The target gets every row of a table that has a parent.
  const filter = table.path ? 'true' : replication.filter(table);
  const theirs = {
    server: target,
    filter: table.path ? ownedSql(run.cluster.map, table, run.move.to) : `NOT ${filter}`,
  };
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
