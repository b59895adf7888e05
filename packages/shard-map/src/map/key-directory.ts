import { InvalidMapError, storedKey, type FieldPath } from './invalid-map-error';
import type { KeyType, ShardKey } from '../keys/key';
import { oneOfSql } from '../keys/key-sql';
import type { ListEntry, ShardName } from './map-document';

/** Keys of one type that are placed one by one: the entries of a list, or pinned keys. */
export class KeyDirectory {
  readonly owners: ReadonlyMap<ShardKey, ShardName>;

  constructor(
    private readonly type: KeyType,
    entries: readonly ListEntry[],
    path: FieldPath,
  ) {
    const owners = new Map<ShardKey, ShardName>();
    for (const entry of entries) {
      const key = storedKey(type, entry.key, [...path, entry.shard]);
      if (owners.has(key)) {
        const problem = `the key ${JSON.stringify(entry.key)} is listed twice.`;
        throw new InvalidMapError([...path, entry.shard], problem, 'list each key once, under the shard that owns it.');
      }
      owners.set(key, entry.shard);
    }
    this.owners = owners;
  }

  /** True for the keys listed for `shard`, and for the unlisted keys for which `otherwise` is true. */
  ownershipSql(shard: ShardName, operand: string, otherwise: string): string {
    const own: ShardKey[] = [];
    const foreign: ShardKey[] = [];
    for (const [key, owner] of this.owners) (owner === shard ? own : foreign).push(key);
    const listed = oneOfSql(this.type, operand, own);
    if (otherwise === 'false') return listed;
    const unlisted =
      foreign.length === 0 ? otherwise : `(${otherwise} AND NOT ${oneOfSql(this.type, operand, foreign)})`;
    return own.length === 0 ? unlisted : `(${listed} OR ${unlisted})`;
  }
}
