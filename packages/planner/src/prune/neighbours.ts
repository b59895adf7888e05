import type { ShardMap } from '@pgyard/shard-map';
import type { Scan, Term } from '../bind/bound';
import { linksOf } from '../placement/links';
import { equalTerms, type Fact } from './facts';

/** Columns of a scan that hold the key of one row of a table: its own, or that of the row which it points to. */
interface Anchor {
  /** Names the table and its columns. */
  readonly target: string;
  readonly terms: readonly (Term | undefined)[];
}

/** Finds the scans whose rows a foreign key puts on the same shard. */
export class Neighbours {
  private readonly anchors = new Map<Scan, Anchor[]>();

  constructor(scans: readonly Scan[], map: ShardMap) {
    if (scans.length < 2) return;
    const add = (scan: Scan, target: string, columns: readonly string[]): void => {
      const own = this.anchors.get(scan) ?? [];
      this.anchors.set(scan, [...own, { target, terms: columns.map((name) => scan.terms.get(name)) }]);
    };
    const targets = new Set<string>();
    for (const scan of scans) {
      for (const { columns, parent, parentColumns } of linksOf(scan.relation, map)) {
        const target = JSON.stringify([parent.schema, parent.name, parentColumns]);
        add(scan, target, columns);
        if (targets.has(target)) continue;
        targets.add(target);
        for (const other of scans) {
          const { schema, name, hasChildren } = other.relation;
          if (schema === parent.schema && name === parent.name && !hasChildren) add(other, target, parentColumns);
        }
      }
    }
  }

  /** Each row of `scan` that meets the facts is on the shard of the row of these that it is combined with. */
  of(scan: Scan, facts: readonly Fact[]): Scan[] {
    const found = new Set<Scan>();
    for (const { target, terms } of this.anchors.get(scan) ?? []) {
      const equals = terms.map((term) => equalTerms(term ? [term] : [], facts));
      const matches = (other: Anchor): boolean =>
        other.target === target && other.terms.every((term, at) => term && equals[at]?.has(term));
      for (const [other, anchors] of this.anchors) if (other !== scan && anchors.some(matches)) found.add(other);
    }
    return [...found];
  }
}
