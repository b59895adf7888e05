import { groupBy } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import { ownerOfKey, type CheckedIndex, type Claim } from '@pgyard/shard-map/internal';

import { rowsOf, type ClaimSites } from './claim-sites';
import type { HashGroup } from './scan-index';

const MAX_SHOWN = 3;
const FIND_SQL = `SELECT pgyard.find_values($1, $2, $3, false, '0') AS found`;

/** Those of one index's values that a row on that shard has now. */
export async function presentOn(
  sites: ClaimSites,
  shard: ShardName,
  claims: readonly [Claim, ...Claim[]],
): Promise<Set<Claim>> {
  const { index } = claims[0];
  const values = [index.tableName, index.name, JSON.stringify(claims.map((claim) => claim.values))];
  const [row] = await rowsOf<{ found: [place: number, key: string][] }>(sites, shard, FIND_SQL, values);
  const owned = (row?.found ?? []).filter(([, key]) => ownerOfKey(sites.map, index, key) === shard);
  return new Set(owned.flatMap(([place]) => claims[place] ?? []));
}

/** The values of one index that several shards have. */
export class Duplicates {
  count = 0;
  private readonly shown: string[] = [];

  constructor(
    private readonly sites: ClaimSites,
    private readonly index: CheckedIndex,
  ) {}

  /** The message and the hint, if there are any. */
  get problem(): [message: string, hint: string] | undefined {
    if (this.count === 0) return undefined;
    const { name, table } = this.index.definition;
    const more = this.count > MAX_SHOWN ? `; and ${this.count - MAX_SHOWN} more` : '';
    return [
      `rows of "${table}" on different shards break its unique constraint "${name}": ${this.shown.join('; ')}${more}.`,
      'change or delete one row of each pair, and run "pgyard upgrade".',
    ];
  }

  // The shards' snapshots are not of one moment, so a pair counts only if it is there twice in a row.
  async look(groups: readonly HashGroup[]): Promise<void> {
    let pairs = groups.flatMap(({ rows }) =>
      rows.flatMap((row, at) => {
        const others = new Set(rows.slice(at + 1).map(({ holder }) => holder.shard));
        return [...others]
          .filter((shard) => shard !== row.holder.shard)
          .map((other) => ({ row, shards: [other, row.holder.shard] }));
      }),
    );
    for (const side of [0, 1, 0, 1]) {
      const confirmed: typeof pairs = [];
      for (const [shard = '', asked] of groupBy(pairs, ({ shards }) => shards[side])) {
        const present = await presentOn(this.sites, shard, asked.map(({ row }) => row) as [Claim]);
        confirmed.push(...asked.filter(({ row }) => present.has(row)));
      }
      pairs = confirmed;
    }
    const columns = this.index.definition.keys.map(({ sql }) => sql).join(', ');
    for (const { row, shards } of pairs) {
      const values = row.values.map((value) => value ?? 'null').join(', ');
      if (this.count++ < MAX_SHOWN)
        this.shown.push(`(${columns}) = (${values}) is on shards ${shards.toSorted().join(' and ')}`);
    }
  }
}
