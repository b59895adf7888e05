/** Consecutive ids. */
export type Run = [low: bigint, high: bigint];

/** Adds an id that is higher than those before. False if it is not. */
export function extendRuns(runs: Run[], id: bigint): boolean {
  const last = runs.at(-1);
  if (last && id <= last[1]) return false;
  if (last?.[1] === id - 1n) last[1] = id;
  else runs.push([id, id]);
  return true;
}

export function isInRuns(runs: readonly Run[], id: bigint): boolean {
  for (let [first, last] = [0, runs.length - 1]; first <= last;) {
    const middle = (first + last) >> 1;
    const [low, high] = runs[middle] as Run;
    if (id < low) last = middle - 1;
    else if (id > high) first = middle + 1;
    else return true;
  }
  return false;
}

/** The ids from one place up to another, which is past the last. */
export function sliceRuns(runs: readonly Run[], from: number, to: number): Run[] {
  const slice: Run[] = [];
  let start = 0;
  for (const [low, high] of runs) {
    const end = start + Number(high - low) + 1;
    const [first, last] = [Math.max(from, start), Math.min(to, end) - 1];
    if (first <= last) slice.push([low + BigInt(first - start), low + BigInt(last - start)]);
    if ((start = end) >= to) break;
  }
  return slice;
}
