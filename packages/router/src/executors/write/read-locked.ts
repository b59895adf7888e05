import type { LockingRead, RowWindow } from '@pgyard/planner';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { parsedResult } from '../../driver/results';
import { serverError } from '../../driver/server-error';
import { lockCandidates } from './lock-candidates';
import { keptChanging, nameShards, type RowVersion } from './row-locks';
import { templatesOf, type Fill } from './templates';
import { undoSteps } from './undo-steps';
import type { WriteRun } from './write-run';

const MAX_READS = 1000;
/** After so many reads it keeps its locks whatever their order, so that it ends. */
const MAX_READS_IN_ORDER = 100;
/** Candidates beyond those that are wanted, for the rows that others have locked. */
const SPARE_ROWS = 32;

interface Candidate {
  /** The same in each read, for as long as its rows do not change. */
  readonly name: string;
  /** The same after a change too, if its tables have primary keys. */
  readonly identity: string;
  readonly row: TextRows[number];
  /** One for each table that is locked. */
  readonly versions: readonly RowVersion[];
}

/** Reads rows without locks, and locks the best of them, never more at once than are still wanted. */
export async function readLocked(run: WriteRun, read: LockingRead): Promise<pg.QueryResult> {
  const fill = await templatesOf(run, read);
  const { limit, offset } = read.window?.(run.values) ?? (await readWindow(run, read, fill));
  await nameShards(run, run.plan.shards);
  const wanted = limit === 0 ? 0 : limit + offset;
  const tried = new Set<string>();
  const held = new Set<string>();
  let taken: Candidate[] = [];
  for (let reads = 1, size = wanted && wanted * 2 + SPARE_ROWS; reads <= MAX_READS; reads++) {
    const count = Number.isSafeInteger(size) ? size : null;
    const { rows, fields } = await run.readAsCaller(fill(read.candidates, (sql) => sql.bind(count)));
    const width = fields.length - 2 * read.locks.length;
    const candidates = candidatesOf(rows, width, read);
    if (read.whenLocked === 'wait' && reads <= MAX_READS_IN_ORDER && !comeFirst(held, candidates, rows.length < size)) {
      // To wait for an earlier row while it holds a later one could deadlock.
      await undoSteps(run);
      await nameShards(run, run.plan.shards);
      tried.clear();
      held.clear();
      taken = [];
    }
    const untried = candidates.filter(({ name }) => !tried.has(name));
    let isStale = false;
    while (taken.length < wanted && untried.length > 0 && !isStale) {
      const batch = untried.splice(0, wanted - taken.length);
      const { locked, tried: reached } = await lockCandidates(run, read, batch);
      for (const { name, identity } of reached) {
        tried.add(name);
        held.add(identity);
      }
      taken = taken.concat(locked);
      // With SKIP LOCKED, a row that has changed was locked a moment ago. Otherwise it may still come next.
      isStale = locked.length < batch.length && read.whenLocked !== 'skip';
    }
    const places = new Map(candidates.map(({ name }, place) => [name, place]));
    taken.sort((a, b) => (places.get(a.name) ?? rows.length) - (places.get(b.name) ?? rows.length));
    if (taken.length >= wanted || (!isStale && rows.length < size)) {
      const { rowMode, types = run.session.types } = run.job.request.options ?? {};
      const given = taken.slice(offset).map(({ row }) => row);
      const result = parsedResult(fields.slice(0, width), given, { rowMode, types });
      return Object.assign(result, { command: 'SELECT', rowCount: given.length });
    }
    if (!isStale) size *= 4;
  }
  throw keptChanging(`the rows of this SELECT were read ${MAX_READS} times`);
}

/** Whether the rows that may be locked are ahead of all others. Unless the list `isWhole`, one that it lacks may follow it. */
function comeFirst(held: ReadonlySet<string>, candidates: readonly Candidate[], isWhole: boolean): boolean {
  if (held.size === 0) return true;
  const order = [...new Set(candidates.map(({ identity }) => identity))];
  const listed = order.filter((identity) => held.has(identity));
  return listed.every((identity, at) => order[at] === identity) && (isWhole || listed.length === held.size);
}

function candidatesOf(rows: TextRows, width: number, { locks }: LockingRead): Candidate[] {
  // A join may give the same locked rows several times.
  const counts = new Map<string, number>();
  return rows.map((row) => {
    const versions: RowVersion[] = [];
    for (let at = width; at < row.length; at += 2) versions.push({ id: String(row[at]), key: String(row[at + 1]) });
    const ids = versions.map(({ id }) => id).join();
    const count = (counts.get(ids) ?? 0) + 1;
    counts.set(ids, count);
    const identity = versions.map(({ id, key }, at) => (locks[at]?.byKey ? key : id)).join();
    return { name: `${ids} ${count}`, identity, row: row.slice(0, width), versions };
  });
}

async function readWindow(run: WriteRun, read: LockingRead, fill: Fill): Promise<RowWindow> {
  const [count, start] = (await run.read(fill(read.readWindow))).rows[0] ?? [];
  const [limit, offset] = [Number(count ?? Infinity), Number(start ?? 0)];
  if (offset < 0) throw serverError('2201X', 'OFFSET must not be negative');
  if (limit < 0) throw serverError('2201W', 'LIMIT must not be negative');
  return { limit, offset };
}
