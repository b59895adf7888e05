import { isUnder, type Distribution, type KeyBound } from './distribution';
import { InvalidMapError, storedKey } from './invalid-map-error';
import { compareKeys, type KeyType, type ShardKey } from '../keys/key';
import { compareSql } from '../keys/key-sql';
import type { RangeDefinition, ShardName } from './map-document';

interface Span {
  readonly from: ShardKey | undefined;
  readonly to: ShardKey | undefined;
  readonly shard: ShardName;
}

export class RangeDistribution implements Distribution {
  readonly keyType: KeyType;
  readonly owners: ReadonlySet<ShardName>;
  /** In key order, with no overlap. */
  private readonly spans: readonly Span[];

  constructor(definition: RangeDefinition) {
    this.keyType = definition.keyType;
    this.spans = orderedSpans(definition);
    this.owners = new Set(this.spans.map((span) => span.shard));
  }

  ownerOf(type: KeyType, key: ShardKey): ShardName | undefined {
    let first = 0;
    let last = this.spans.length - 1;
    while (first <= last) {
      const middle = (first + last) >> 1;
      const { from, to, shard } = this.spans[middle] as Span;
      if (from !== undefined && compareKeys(type, key, from) < 0) last = middle - 1;
      else if (to !== undefined && compareKeys(type, key, to) >= 0) first = middle + 1;
      else return shard;
    }
    return undefined;
  }

  ownersBetween(low: KeyBound | undefined, high: KeyBound | undefined): ReadonlySet<ShardName> {
    const touched = this.spans.filter(
      ({ from, to }) =>
        (from === undefined || isUnder(this.keyType, from, high)) &&
        (to === undefined || low === undefined || compareKeys(this.keyType, low.key, to) < 0),
    );
    return new Set(touched.map((span) => span.shard));
  }

  ownershipSql(type: KeyType, shard: ShardName, operand: string): string {
    const owned = this.spans
      .filter((span) => span.shard === shard)
      .map(({ from, to }) => {
        const above = from === undefined ? 'true' : compareSql(type, operand, '>=', from);
        const below = to === undefined ? 'true' : compareSql(type, operand, '<', to);
        return `(${above} AND ${below})`;
      });
    return owned.length === 0 ? 'false' : `(${owned.join(' OR ')})`;
  }
}

function orderedSpans({ name, keyType, ranges }: RangeDefinition): Span[] {
  const spans = ranges.map(({ from, to, shard }, index) => {
    const path = ['distributions', name, 'ranges', index];
    const span = {
      from: from === undefined ? undefined : storedKey(keyType, from, [...path, 'from']),
      to: to === undefined ? undefined : storedKey(keyType, to, [...path, 'to']),
      shard,
      path,
    };
    if (span.from !== undefined && span.to !== undefined && compareKeys(keyType, span.from, span.to) >= 0) {
      throw new InvalidMapError(path, 'this range holds no key.', 'make "from" less than "to", which is not included.');
    }
    return span;
  });
  spans.sort((a, b) => (a.from === undefined ? -1 : b.from === undefined ? 1 : compareKeys(keyType, a.from, b.from)));
  spans.forEach(({ from, path }, index) => {
    const before = spans[index - 1];
    if (before && (before.to === undefined || from === undefined || compareKeys(keyType, before.to, from) > 0)) {
      const problem = `this range overlaps ranges[${before.path.at(-1)}].`;
      throw new InvalidMapError(path, problem, 'end each range ("to") at or before the start ("from") of the next.');
    }
  });
  return spans;
}
