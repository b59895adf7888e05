import { YardError } from '@pgyard/errors';
import { canonicalKey } from '@pgyard/shard-map';
import type { Batch, DistributionDefinition, KeyType, ShardMap, ShardName, Slice } from '@pgyard/shard-map';
import { isTextual, KEY_HINTS, needsFormat2 } from '@pgyard/shard-map/internal';

import { hashedOwner, overlap } from '../cluster/key-ranges';
import { towards } from './proposals';

/** What a user asks to have moved. */
export type Selection =
  | Exclude<Slice, { kind: 'key' }>
  /** Without a type, the key is taken for that of the hashed tables. */
  | { readonly kind: 'key'; readonly key: string; readonly keyType?: KeyType | undefined };

/** The batches that bring a selection to a shard. `keyTypes` are those of the hashed tables. */
export function selected(map: ShardMap, selection: Selection, to: ShardName, keyTypes: readonly KeyType[]): Batch[] {
  const batch = (from: ShardName | undefined, cargo: Slice): Batch[] => {
    if (from === undefined) throw invalid('no shard owns that key.', 'name a key that the distribution has.');
    return from === to ? [] : [{ from, to, cargo }];
  };
  switch (selection.kind) {
    case 'virtual-shards': {
      const wanted = [...map.document.assignment];
      for (const virtualShard of selection.virtualShards) {
        if (wanted[virtualShard] === undefined) {
          throw invalid(
            `there is no virtual shard ${virtualShard}.`,
            `use numbers from 0 to ${map.virtualShards - 1}.`,
          );
        }
        wanted[virtualShard] = to;
      }
      return towards(map, wanted);
    }
    case 'key': {
      const keyType = selection.keyType ?? typeOfKey(selection.key, keyTypes);
      if (needsFormat2(keyType) && map.format < 2)
        throw invalid(`this cluster's catalog cannot hold a key of type ${keyType}.`, 'run "pgyard upgrade" first.');
      const key = readKey(keyType, selection.key);
      return batch(hashedOwner(map, keyType, key), { kind: 'key', keyType, key });
    }
    case 'range': {
      const { keyType, ranges } = distributionNamed(map, selection.distribution, 'range');
      const [from, end] = [selection.from, selection.to].map((key) =>
        key === undefined ? key : readKey(keyType, key),
      );
      const pieces = ranges.flatMap((range) => {
        const bounds = overlap(keyType, range, { from, to: end });
        return bounds ? [batch(range.shard, { ...selection, ...bounds })] : [];
      });
      if (pieces.length > 0) return pieces.flat();
      throw invalid('no shard owns a key in that range.', 'its start is included, and its end is not.');
    }
    case 'entry': {
      const list = distributionNamed(map, selection.distribution, 'list');
      if (selection.key === undefined) return batch(list.default, selection);
      const key = readKey(list.keyType, selection.key);
      const placement = { kind: 'sharded', key: '', distribution: list.name } as const;
      return batch(map.ownerOf(placement, list.keyType, canonicalKey(list.keyType, key) ?? key), { ...selection, key });
    }
  }
}

// Any key fits a text column, so a number or a uuid is taken for what it looks like if some table agrees.
function typeOfKey(key: string, keyTypes: readonly KeyType[]): KeyType {
  const fitting = keyTypes.filter((type) => canonicalKey(type, key) !== undefined);
  const specific = fitting.filter((type) => !isTextual(type));
  const [type, another] = new Set(specific.length > 0 ? specific : fitting);
  if (type && another)
    throw invalid(`${JSON.stringify(key)} fits keys of type ${type} and ${another}.`, 'choose one with --key-type.');
  if (type) return type;
  throw invalid(`no hashed table has a shard key that ${JSON.stringify(key)} fits.`, 'check the key.');
}

function readKey(type: KeyType, text: string): string {
  const key = canonicalKey(type, text);
  if (key !== undefined) return String(key);
  throw invalid(`${JSON.stringify(text)} is not a key of type ${type}.`, KEY_HINTS[type]);
}

function distributionNamed<Kind extends DistributionDefinition['kind']>(
  map: ShardMap,
  name: string,
  kind: Kind,
): Extract<DistributionDefinition, { kind: Kind }> {
  const ofKind = map.document.distributions.filter((definition) => definition.kind === kind);
  const found = ofKind.find((definition) => definition.name === name);
  if (found) return found as Extract<DistributionDefinition, { kind: Kind }>;
  const names = ofKind.map((definition) => definition.name).join(', ');
  throw invalid(`there is no ${kind} distribution "${name}".`, names ? `use one of: ${names}.` : 'the map has none.');
}

function invalid(message: string, hint: string): YardError {
  return new YardError('PGYARD_SELECTION_INVALID', message, hint);
}
