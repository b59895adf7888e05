import { isDeepStrictEqual } from 'node:util';

import type { DistributionDefinition, ShardMap, TableDefinition } from '@pgyard/shard-map';
import { isRoutersOnly } from '@pgyard/shard-map/internal';

import type { Findings } from '../findings';
import { formatTableName, type TableName } from '../table-name';

/** Refuses what cannot change without moving rows. */
export function checkSameLayout(stored: ShardMap, wanted: ShardMap, findings: Findings): void {
  const names = (map: ShardMap): string =>
    map.shards
      .map((shard) => shard.name)
      .sort()
      .join(', ');
  const compare = (what: string, has: string | number, wants: string | number): void => {
    if (has === wants) return;
    findings.refuse(
      'PGYARD_CONFIG_CONFLICT',
      `${what}: the catalog has ${has}, and the config has ${wants}.`,
      'init cannot change this in a running cluster. Make the config agree with "pgyard status".',
    );
  };
  compare('shards', names(stored), names(wanted));
  compare('home shard', stored.home, wanted.home);
  compare('virtualShards', stored.virtualShards, wanted.virtualShards);
}

/** The tables, listed in either map, whose rows the two maps would not place alike. */
export function tablesPlacedAnew(stored: ShardMap, wanted: ShardMap): TableDefinition[] {
  const rule = (map: ShardMap, { schema, name }: TableName): unknown => {
    const placement = map.placementOf(schema, name);
    if (placement.kind === 'sharded' && placement.parent) return [placement, rule(map, placement.parent)];
    const named = placement.kind === 'sharded' ? placement.distribution : undefined;
    return [placement, map.document.distributions.filter((definition) => definition.name === named).map(unordered)];
  };
  const dropped = stored.tables.filter(({ schema, name }) => wanted.placementOf(schema, name).kind === 'home');
  return [...wanted.tables, ...dropped]
    .filter((table) => !isDeepStrictEqual(rule(stored, table), rule(wanted, table)))
    .map((table) => ({ ...table, placement: wanted.placementOf(table.schema, table.name) }));
}

/** One line for each difference between a stored map and a config with the same layout. */
export function describeChanges(stored: ShardMap, wanted: ShardMap): string[] {
  const changes: string[] = [];
  for (const shard of wanted.shards) {
    const before = stored.shards.find(({ name }) => name === shard.name);
    for (const field of ['primary', 'replicas', 'weight', 'peers'] as const) {
      if (isDeepStrictEqual(before?.[field], shard[field])) continue;
      changes.push(`set the ${field} of shard ${shard.name} to ${JSON.stringify(shard[field] ?? {})}`);
    }
  }
  const distributions = (map: ShardMap): Set<unknown> => new Set(map.document.distributions.map(unordered));
  if (!isDeepStrictEqual(distributions(stored), distributions(wanted))) changes.push('update the distributions');
  for (const table of tablesPlacedAnew(stored, wanted)) {
    changes.push(`place "${formatTableName(table)}": ${describePlacement(table)}`);
  }
  for (const table of wanted.tables) {
    const before = stored.tables.find(({ schema, name }) => schema === table.schema && name === table.name);
    for (const field of ['lookup', 'assumeUnique', 'crossing'] as const) {
      if (isDeepStrictEqual(before?.[field] ?? [], table[field] ?? [])) continue;
      changes.push(`set the ${field} of "${formatTableName(table)}" to ${JSON.stringify(table[field] ?? [])}`);
    }
  }
  return [...changes, ...describeRoutersOnly(stored, wanted)];
}

/** One line for each kind of statement that the shards will begin or cease to refuse. */
export function describeRoutersOnly(stored: ShardMap | undefined, wanted: ShardMap): string[] {
  return (['ddl', 'writes'] as const).flatMap((kind) => {
    const isWanted = isRoutersOnly(wanted, kind);
    if (isWanted === (stored !== undefined && isRoutersOnly(stored, kind))) return [];
    const what = kind === 'ddl' ? 'DDL' : 'writes of listed tables';
    return `have the shards ${isWanted ? 'refuse' : 'accept'} ${what} from connections that are not a router's`;
  });
}

export function describePlacement({ placement }: TableDefinition): string {
  switch (placement.kind) {
    case 'home':
      return 'on the home shard';
    case 'reference':
      return 'on every shard';
    case 'sharded': {
      const { key, distribution, parent, nulls } = placement;
      if (parent)
        return `with its parent ${formatTableName(parent)}${parent.via === undefined ? '' : ` (via ${parent.via})`}`;
      return `by ${key} (${distribution})${nulls ? ', NULL on the home shard' : ''}`;
    }
  }
}

function unordered(definition: DistributionDefinition): unknown {
  const parts = definition.kind === 'range' ? definition.ranges : definition.entries;
  const rows = parts.map((part) =>
    JSON.stringify('key' in part ? [part.key, part.shard] : [part.from, part.to, part.shard]),
  );
  return [definition.name, definition.keyType, definition.kind === 'list' && definition.default, rows.sort()];
}
