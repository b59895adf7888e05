import type { LockingRead, RowLock } from '@pgyard/planner';
import { undoneOn } from '../attempt/undone-on';
import { isRowLocked } from './is-row-locked';
import { lockRows, peekRows, shardOf, type RowVersion } from './row-locks';
import type { WriteRun } from './write-run';

/** Up to this many statements, one after the other, cost no more than a try under a savepoint. */
const FEW_TURNS = 4;

/** A row of the answer, as the rows that it needs locked: one for each of the read's locks. */
interface Lockable {
  readonly versions: readonly RowVersion[];
}

export interface Locked<T> {
  /** Those whose rows are all locked, in the versions that were read. */
  readonly locked: readonly T[];
  /** Those that were tried. The rest must wait for another read. */
  readonly tried: readonly T[];
}

/** Rows that one statement locks. */
interface Turn {
  readonly lock: RowLock;
  readonly rows: RowVersion[];
}

/** What some turns came to. */
interface Taken {
  readonly held: ReadonlyMap<RowLock, ReadonlySet<string>>;
  /** A row has changed, and its new version may not be locked. To go on would put later locks before that one. */
  readonly hasGap: boolean;
}

class Gap extends Error {}

/** While it waits for one candidate, it holds no lock on a later one. */
export async function lockCandidates<T extends Lockable>(
  run: WriteRun,
  { locks, whenLocked }: LockingRead,
  batch: readonly T[],
): Promise<Locked<T>> {
  if (whenLocked !== 'wait') return { locked: await lockByTable(run, locks, batch), tried: batch };
  const [locked, tried]: [T[], T[]] = [[], []];
  for (const parts = [batch]; parts.length > 0;) {
    const part = parts.pop() ?? [];
    const turns = turnsOf(run, locks, part);
    const isShort = part.length === 1 || (turns.length <= FEW_TURNS && locks.every(({ byKey }) => byKey));
    const taken = await (isShort ? take(run, turns) : takeAtOnce(run, locks, part));
    if (!taken) {
      // Halving finds a locked row in few round trips, however often the order goes from shard to shard.
      const half = Math.ceil(part.length / 2);
      parts.push(part.slice(half), part.slice(0, half));
      continue;
    }
    for (const candidate of part) {
      tried.push(candidate);
      if (locks.every((lock, at) => taken.held.get(lock)?.has(candidate.versions[at]?.id ?? '')))
        locked.push(candidate);
    }
    if (taken.hasGap) break;
  }
  return { locked, tried };
}

/** For locks that never wait, and so need no order. */
async function lockByTable<T extends Lockable>(
  run: WriteRun,
  locks: readonly RowLock[],
  batch: readonly T[],
): Promise<readonly T[]> {
  let left = batch;
  for (const [at, lock] of locks.entries()) {
    const held = new Set(await lockRows(run, lock, versionsAt(left, at), false));
    left = left.filter(({ versions }) => held.has(versions[at]?.id ?? ''));
  }
  return left;
}

/** In the order of one server: candidate by candidate, and within each table by table. */
function turnsOf(run: WriteRun, locks: readonly RowLock[], part: readonly Lockable[]): Turn[] {
  const turns: Turn[] = [];
  let lastShard: string | undefined;
  for (const { versions } of part) {
    for (const [at, row] of versions.entries()) {
      const lock = locks[at] as RowLock;
      const shard = shardOf(run, lock, row.id);
      if (shard !== lastShard || lock !== turns.at(-1)?.lock) turns.push({ lock, rows: [] });
      turns.at(-1)?.rows.push(row);
      lastShard = shard;
    }
  }
  return turns;
}

async function take(run: WriteRun, turns: readonly Turn[], ending = ''): Promise<Taken> {
  const held = new Map<RowLock, Set<string>>();
  for (const { lock, rows } of turns) {
    const ids = held.get(lock) ?? new Set<string>();
    held.set(lock, ids);
    for (const id of await lockRows(run, { ...lock, sql: lock.sql + ending }, rows, false)) ids.add(id);
    // One that is missed and still there is one that row security does not let the role lock.
    const missed = lock.byKey ? [] : rows.map(({ id }) => id).filter((id) => !ids.has(id));
    const there = new Set(await peekRows(run, lock, missed));
    if (missed.some((id) => !there.has(id))) return { held, hasGap: true };
  }
  return { held, hasGap: false };
}

/** Undefined, with none of the locks kept, unless they can all be had without waiting. */
async function takeAtOnce(
  run: WriteRun,
  locks: readonly RowLock[],
  part: readonly Lockable[],
): Promise<Taken | undefined> {
  const turns = locks.map((lock, at) => ({ lock, rows: versionsAt(part, at) }));
  const isInTheWay = (error: unknown): error is Error => error instanceof Gap || isRowLocked(error);
  const outcome = await undoneOn(run.control, 'pgyard_no_wait', isInTheWay, async () => {
    const taken = await take(run, turns, ' NOWAIT');
    if (taken.hasGap) throw new Gap();
    return taken;
  });
  return 'result' in outcome ? outcome.result : undefined;
}

function versionsAt(candidates: readonly Lockable[], at: number): RowVersion[] {
  return candidates.flatMap(({ versions }) => versions[at] ?? []);
}
