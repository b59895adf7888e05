import type { Relation } from '@pgyard/planner';
import type { Claim } from '@pgyard/shard-map/internal';
import { extendRuns, isInRuns, type Run } from '../cluster/schema/id-runs';

/** The ids that the router has drawn for one statement, and that need no claim. */
export class NewIds {
  /** It has also drawn some that do. */
  hasOthers = false;
  private readonly byColumn = new Map<string, Run[]>();

  /** Undefined stands for an id that needs a claim. */
  add(table: Relation, column: string, ids: readonly (string | undefined)[]): void {
    if (!table.uniqueIndexes.some(({ claims }) => claims?.drawnColumn === column)) return;
    const runs = this.byColumn.get(column) ?? [];
    this.byColumn.set(column, runs);
    for (const id of ids) if (id === undefined || !extendRuns(runs, BigInt(id))) this.hasOthers = true;
  }

  /** Only a row of the statement's own has a place in it, and so is of the table that the ids were drawn for. */
  exempts({ index: { drawn }, values, row }: Claim): boolean {
    const [runs, text] = drawn && row !== undefined ? [this.byColumn.get(drawn[0]), values[drawn[1]]] : [];
    return runs && text ? isInRuns(runs, BigInt(text)) : false;
  }
}
