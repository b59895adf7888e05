import type { WriteByRow } from '@pgyard/planner';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { commandResult } from '../../driver/results';
import { keptChanging, lockRows, nameShards, peekRows, shardOf } from './row-locks';
import { readInput } from './run-stages';
import { rowsSlot, templatesOf, type Fill } from './templates';
import type { TypedRows, WriteRun } from './write-run';

/** A row that is locked changes no more, so only rows that are new to a read can call for another. */
const MAX_READS = 50;

interface Found extends TypedRows {
  /** The ids of those that row security lets the role read but not lock. */
  readonly unlocked: readonly string[];
}

/** Reads the rows of an UPDATE, DELETE or MERGE with their new values, locks them, and writes them by their ids. */
export async function writeByRow(run: WriteRun, write: WriteByRow): Promise<pg.QueryResult> {
  const fill = await templatesOf(run, write);
  // The plan's shards may be just those that were tried first.
  if (write.lock.isSharded)
    await nameShards(run, write === run.plan.write ? run.plan.shards : [...run.topology.shards.keys()]);
  const { unlocked, ...read } = await readAndLock(run, write, fill);
  const found = write.compute ? joined(read, await run.readTyped(fill(write.compute, rowsSlot(read)))) : read;

  const results: pg.QueryResult[] = [];
  for (const { sql, clauses, inserts } of write.writes) {
    const rows = found.rows.filter(([, , clause]) => clauses.includes(Number(clause)));
    const shards = new Set(rows.flatMap(([id]) => (id ? [shardOf(run, write.lock, id)] : [])));
    const result = await run.instead(fill(sql, rowsSlot({ ...found, rows }), (into) => into.bind([...shards])));
    results.push(result);
    if (!inserts && write.deletes && unlocked.length > 0) await confirmUnlocked(run, write, rows, unlocked, result);
  }
  const [first = commandResult(write.command)] = results;
  const rowCount = results.reduce((sum, result) => sum + (result.rowCount ?? 0), 0);
  const rows = results.flatMap((result) => result.rows as unknown[]);
  return Object.assign(first, { command: write.command, oid: null, rowCount, rows });
}

/** Reads until every row is locked in the version that was read, as READ COMMITTED checks a changed row again. */
async function readAndLock(run: WriteRun, write: WriteByRow, fill: Fill): Promise<Found> {
  const acting = new Set(write.writes.flatMap(({ clauses }) => clauses));
  const [held, missed] = [new Set<string>(), new Set<string>()];
  for (let reads = 1; reads <= MAX_READS; reads++) {
    const all = await readInput(run, fill, write.read, false);
    const rows = all.rows.filter(([, , clause]) => acting.has(Number(clause)));
    const versions = rows.flatMap(([id, key]) => (id ? [{ id, key: key ?? '' }] : []));
    // One order for all statements, so that two of them cannot deadlock.
    const wanted = versions
      .filter(({ id }) => !held.has(id) && !missed.has(id))
      .sort((a, b) => (a.key < b.key ? -1 : 1));
    for (const id of await lockRows(run, write.lock, wanted, true)) held.add(id);
    const changed = wanted.filter(({ id }) => !held.has(id));
    // One that was missed and is still there had not changed.
    const unlocked = versions.map(({ id }) => id).filter((id) => missed.has(id));
    if (changed.length === 0) return { ...all, rows, unlocked };
    if (!write.isRepeatable) throw keptChanging('a row has changed, and its condition calls a volatile function');
    for (const { id } of changed) missed.add(id);
  }
  throw keptChanging(`the rows of this ${write.command} were read ${MAX_READS} times`);
}

/** A role may delete a row that it cannot lock. If such a row is gone and the count lacks it, another changed it. */
async function confirmUnlocked(
  run: WriteRun,
  { lock }: WriteByRow,
  rows: TextRows,
  unlocked: readonly string[],
  { rowCount }: pg.QueryResult,
): Promise<void> {
  const ids = new Set(rows.flatMap(([id]) => id ?? []));
  const left = new Set(await peekRows(run, lock, [...ids]));
  if (unlocked.some((id) => ids.has(id) && !left.has(id)) && (rowCount ?? 0) < ids.size - left.size)
    throw keptChanging('row security lets this role delete a row, but not lock it');
}

/** One server works the columns out, in the order of the rows. */
function joined(left: TypedRows, right: TypedRows): TypedRows {
  const rows = left.rows.map((row, at) => [...row, ...(right.rows[at] ?? [])]);
  return { rows, names: [...left.names, ...right.names], types: [...left.types, ...right.types] };
}
