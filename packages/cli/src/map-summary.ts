import { describePlacement, formatTableName } from '@pgyard/admin';
import type { ShardDefinition, ShardMap } from '@pgyard/shard-map';

import { table } from './output';

export interface MapSummary extends Pick<ShardMap, 'clusterId' | 'home' | 'virtualShards' | 'tables'> {
  readonly mapVersion: number;
  readonly shards: readonly (ShardDefinition & { readonly virtualShards: number })[];
  readonly distributions: ShardMap['document']['distributions'];
}

export function summarise(map: ShardMap): MapSummary {
  const { clusterId, home, virtualShards, tables, document } = map;
  const shards = map.shards.map((shard) => ({
    ...shard,
    virtualShards: document.assignment.filter((owner) => owner === shard.name).length,
  }));
  return {
    mapVersion: map.version,
    clusterId,
    home,
    virtualShards,
    shards,
    distributions: document.distributions,
    tables,
  };
}

export function mapLines(map: ShardMap): string[] {
  const shards = summarise(map).shards.map(({ name, weight, virtualShards }) => [
    name === map.home ? `${name} (home)` : name,
    String(weight),
    `${virtualShards} (${((100 * virtualShards) / map.virtualShards).toFixed(1)}%)`,
  ]);
  const tables = map.tables.map((listed) => [formatTableName(listed), describePlacement(listed)]);
  return [
    ...table([['SHARD', 'WEIGHT', 'VIRTUAL SHARDS'], ...shards]),
    ...(tables.length === 0 ? [] : ['', ...table([['TABLE', 'PLACED'], ...tables])]),
  ];
}
