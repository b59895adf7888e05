import type { GatherJoin, JoinSide } from '@pgyard/planner';
import type { RawRow } from '../../driver/wire';

/** A join with fewer rows than this costs little in any order. */
const MIN_JOINED_ROWS = 2_000;

/** How many rows have each key. */
type Counts = ReadonlyMap<string, number>;

/**
 * The joins of a cycle that the finishing server had better not start with. It knows how many rows a gather has but not
 * how many distinct values, so it takes a many-to-many join to be as small as one along a key. Such a join is put off if
 * some gather with fewer rows than the join has reaches both its sides, by joins that find at most one row each.
 */
export function lateJoins(joins: readonly GatherJoin[], rowsOf: (gather: string) => readonly RawRow[]): number[] {
  if (joins.every(([left, right]) => rowsOf(left.gather).length * rowsOf(right.gather).length < MIN_JOINED_ROWS))
    return [];
  const toOne = new Map<string, string[]>();
  const manyToMany = joins.flatMap(([left, right], index) => {
    const [ofLeft, ofRight] = [countKeys(rowsOf(left.gather), left), countKeys(rowsOf(right.gather), right)];
    const [leftIsUnique, rightIsUnique] = [isUnique(ofLeft), isUnique(ofRight)];
    if (rightIsUnique) toOne.set(left.gather, [...(toOne.get(left.gather) ?? []), right.gather]);
    if (leftIsUnique) toOne.set(right.gather, [...(toOne.get(right.gather) ?? []), left.gather]);
    return leftIsUnique || rightIsUnique ? [] : [{ index, left, right, size: joinedRows(ofLeft, ofRight) }];
  });
  const roots = [...toOne.keys()].map((gather) => ({ rows: rowsOf(gather).length, reach: reachedFrom(gather, toOne) }));
  return manyToMany
    .filter(({ size }) => size >= MIN_JOINED_ROWS)
    .filter(({ left, right, size }) =>
      roots.some(({ rows, reach }) => rows < size && reach.has(left.gather) && reach.has(right.gather)),
    )
    .map(({ index }) => index);
}

/** By their texts. Equal values may be spelt differently, which can cost time but changes no answer. */
function countKeys(rows: readonly RawRow[], { columns }: JoinSide): Counts {
  const counts = new Map<string, number>();
  for (const row of rows) {
    const values = columns.map((column) => row[column]);
    if (values.includes(null)) continue;
    const key = values.join('\0');
    counts.set(key, (counts.get(key) ?? 0) + 1);
  }
  return counts;
}

function isUnique(counts: Counts): boolean {
  return [...counts.values()].every((count) => count === 1);
}

function joinedRows(left: Counts, right: Counts): number {
  return [...left].reduce((sum, [key, count]) => sum + count * (right.get(key) ?? 0), 0);
}

function reachedFrom(start: string, next: ReadonlyMap<string, readonly string[]>): Set<string> {
  const reached = new Set([start]);
  for (const gather of reached) for (const other of next.get(gather) ?? []) reached.add(other);
  return reached;
}
