import type { Distribution } from './distribution';
import { virtualShardOf } from '../keys/hash';
import { KEY_TYPES, type KeyType, type ShardKey } from '../keys/key';
import { KeyDirectory } from './key-directory';
import { oneOfSql, virtualShardSql } from '../keys/key-sql';
import type { PinnedKey, ShardName } from './map-document';

export class HashDistribution implements Distribution {
  readonly keyType = undefined;
  readonly owners: ReadonlySet<ShardName>;
  private readonly pinned: Record<KeyType, KeyDirectory>;

  constructor(
    private readonly assignment: readonly ShardName[],
    pinnedKeys: readonly PinnedKey[],
  ) {
    const directory = (type: KeyType): KeyDirectory => {
      const entries = pinnedKeys.filter((pin) => pin.keyType === type);
      return new KeyDirectory(type, entries, ['pinnedKeys']);
    };
    this.pinned = Object.fromEntries(KEY_TYPES.map((type) => [type, directory(type)])) as Record<KeyType, KeyDirectory>;
    this.owners = new Set([...assignment, ...pinnedKeys.map((pin) => pin.shard)]);
  }

  ownerOf(type: KeyType, key: ShardKey): ShardName | undefined {
    return this.pinned[type].owners.get(key) ?? this.assignment[virtualShardOf(type, key, this.assignment.length)];
  }

  ownersBetween(): ReadonlySet<ShardName> {
    return this.owners;
  }

  ownershipSql(type: KeyType, shard: ShardName, operand: string): string {
    const owned = this.assignment.flatMap((owner, virtualShard) => (owner === shard ? [virtualShard] : []));
    const hashed = oneOfSql('integer', virtualShardSql(type, operand, this.assignment.length), owned);
    return this.pinned[type].ownershipSql(shard, operand, hashed);
  }
}
