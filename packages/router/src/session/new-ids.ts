import type { Relation } from '@pgyard/planner';
import type { Claim } from '@pgyard/shard-map/internal';
import type { DrawnId } from '../cluster/schema/id-blocks';

interface Drawn {
  /** Of consecutive ids, in the order drawn. */
  readonly runs: [low: bigint, high: bigint][];
  readonly wasSupplied: (id: bigint) => boolean;
}

/** The ids that the router has drawn for one statement, and that need no claim. */
export class NewIds {
  /** It has also drawn some that do. */
  hasOthers = false;
  private readonly byColumn = new Map<string, Drawn>();

  add(table: Relation, column: string, drawn: readonly DrawnId[], wasSupplied: Drawn['wasSupplied']): void {
    if (!table.uniqueIndexes.some(({ claims }) => claims?.drawnColumn === column)) return;
    if (!this.byColumn.has(column)) this.byColumn.set(column, { runs: [], wasSupplied });
    const { runs } = this.byColumn.get(column) as Drawn;
    for (const { id, isNew } of drawn) {
      const [number, last] = [BigInt(id), runs.at(-1)];
      if (!isNew || (last && number <= last[1])) this.hasOthers = true;
      else if (last?.[1] === number - 1n) last[1] = number;
      else runs.push([number, number]);
    }
  }

  /**
   * Undefined unless the claim is of such an id. Otherwise a test of whether another statement may have supplied it since.
   * Only a row of the statement's own has a place in it, and so is of the table that the ids were drawn for.
   */
  exemption({ index: { drawn }, values, row }: Claim): (() => boolean) | undefined {
    const [own, text] = drawn && row !== undefined ? [this.byColumn.get(drawn[0]), values[drawn[1]]] : [];
    if (!own || !text) return undefined;
    const [id, { runs, wasSupplied }] = [BigInt(text), own];
    for (let [first, last] = [0, runs.length - 1]; first <= last;) {
      const middle = (first + last) >> 1;
      const [low, high] = runs[middle] as [bigint, bigint];
      if (id < low) last = middle - 1;
      else if (id > high) first = middle + 1;
      else return (): boolean => wasSupplied(id);
    }
    return undefined;
  }
}
