import { describePlacement, formatTableName } from '@pgyard/admin';
import type { ShardDefinition, ShardMap } from '@pgyard/shard-map';

import { table } from './output';

export interface MapSummary extends Pick<ShardMap, 'clusterId' | 'home' | 'virtualShards' | 'tables'> {
  readonly mapVersion: number;
  readonly shards: readonly (ShardDefinition & { readonly virtualShards: number })[];
  readonly distributions: ShardMap['document']['distributions'];
  readonly pinnedKeys: ShardMap['document']['pinnedKeys'];
  readonly move: { readonly from: string; readonly to: string; readonly phase: string; readonly queued: number } | null;
}

export function summarise(map: ShardMap): MapSummary {
  const { clusterId, home, virtualShards, tables, document } = map;
  const { move } = document;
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
    pinnedKeys: document.pinnedKeys,
    move: move ? { from: move.from, to: move.to, phase: move.phase, queued: move.queue.length } : null,
    tables,
  };
}

export function mapLines(map: ShardMap): string[] {
  const { move, pinnedKeys, ...summary } = summarise(map);
  const shards = summary.shards.map(({ name, weight, virtualShards, spare }) => [
    name === map.home ? `${name} (home)` : spare ? `${name} (spare)` : name,
    String(weight),
    `${virtualShards} (${((100 * virtualShards) / map.virtualShards).toFixed(1)}%)`,
  ]);
  const tables = map.tables.map((listed) => [formatTableName(listed), describePlacement(listed)]);
  return [
    ...table([['SHARD', 'WEIGHT', 'VIRTUAL SHARDS'], ...shards]),
    ...(tables.length === 0 ? [] : ['', ...table([['TABLE', 'PLACED'], ...tables])]),
    ...(pinnedKeys.length === 0
      ? []
      : ['', ...table([['KEY', 'PINNED TO'], ...pinnedKeys.map(({ key, shard }) => [key, shard])])]),
    ...(move
      ? [
          '',
          `A move from ${move.from} to ${move.to} is under way (${move.phase}), with ${move.queued} more batches queued.`,
        ]
      : []),
  ];
}
