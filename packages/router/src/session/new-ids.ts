import type { Relation } from '@pgyard/planner';
import type { Claim } from '@pgyard/shard-map/internal';
import type { DrawnId } from '../cluster/schema/id-blocks';

/** The ids that the router has drawn for one statement, and that need no claim. */
export class NewIds {
  /** It has also drawn some that do. */
  hasOthers = false;
  /** By column: runs of consecutive ids, in the order drawn. */
  private readonly runs = new Map<string, [low: bigint, high: bigint][]>();

  add(table: Relation, column: string, drawn: readonly DrawnId[]): void {
    if (!table.uniqueIndexes.some(({ claims }) => claims?.drawnColumn === column)) return;
    const runs = this.runs.get(column) ?? [];
    this.runs.set(column, runs);
    for (const { id, isNew } of drawn) {
      const [number, last] = [BigInt(id), runs.at(-1)];
      if (!isNew || (last && number <= last[1])) this.hasOthers = true;
      else if (last?.[1] === number - 1n) last[1] = number;
      else runs.push([number, number]);
    }
  }

  /** Only a row of the statement's own has a place in it, and so is of the table that the ids were drawn for. */
  covers({ index: { drawn }, values, row }: Claim): boolean {
    const [runs, text] = drawn && row !== undefined ? [this.runs.get(drawn[0]), values[drawn[1]]] : [];
    if (!runs || !text) return false;
    const id = BigInt(text);
    for (let [first, last] = [0, runs.length - 1]; first <= last;) {
      const middle = (first + last) >> 1;
      const [low, high] = runs[middle] as [bigint, bigint];
      if (id < low) last = middle - 1;
      else if (id > high) first = middle + 1;
      else return true;
    }
    return false;
  }
}
