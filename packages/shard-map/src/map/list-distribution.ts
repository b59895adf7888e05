import { isOver, isUnder, type Distribution, type KeyBound } from './distribution';
import type { KeyType, ShardKey } from '../keys/key';
import { KeyDirectory } from './key-directory';
import type { ListDefinition, ShardName } from './map-document';

export class ListDistribution implements Distribution {
  readonly keyType: KeyType;
  readonly owners: ReadonlySet<ShardName>;
  private readonly directory: KeyDirectory;
  private readonly defaultShard: ShardName | undefined;

  constructor(definition: ListDefinition) {
    this.keyType = definition.keyType;
    this.defaultShard = definition.default;
    this.directory = new KeyDirectory(this.keyType, definition.entries, ['distributions', definition.name, 'list']);
    this.owners = this.ownersBetween(undefined, undefined);
  }

  ownerOf(_type: KeyType, key: ShardKey): ShardName | undefined {
    return this.directory.owners.get(key) ?? this.defaultShard;
  }

  ownersBetween(low: KeyBound | undefined, high: KeyBound | undefined): ReadonlySet<ShardName> {
    const owners = new Set(this.defaultShard === undefined ? [] : [this.defaultShard]);
    for (const [key, owner] of this.directory.owners) {
      if (isOver(this.keyType, key, low) && isUnder(this.keyType, key, high)) owners.add(owner);
    }
    return owners;
  }

  ownershipSql(_type: KeyType, shard: ShardName, operand: string): string {
    return this.directory.ownershipSql(shard, operand, String(shard === this.defaultShard));
  }
}
