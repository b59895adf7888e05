import { hash, randomInt } from 'node:crypto';
import { escapeIdentifier } from 'pg';

import { canonicalKey, storedKeyOf, type KeyType } from '../keys/key';
import { HASH_DISTRIBUTION, type ShardedPlacement, type ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';

/** `deferrable` is checked at once unless SET CONSTRAINTS says otherwise, and `deferred` at the commit. */
export type Timing = 'immediate' | 'deferrable' | 'deferred';

/** What each claim says of its index. The triggers store it, so its form must not change. */
export type About = readonly [
  id: string,
  schema: string,
  table: string,
  name: string,
  timing: Timing,
  distribution: string,
  keyType: KeyType,
  isBuilt: boolean,
  /** The column whose drawn ids make no claims, and its place among the index's keys. */
  drawn: readonly [column: string, place: number] | null,
  /** Set if the table's rows have no shard key, or may have NULL. */
  keyless?: 'parent' | 'nulls',
];

/** A unique index that is checked across shards. */
export interface ClaimIndex {
  readonly id: string;
  readonly schema: string;
  readonly table: string;
  /** As `claimTableName` gives it. */
  readonly tableName: string;
  readonly name: string;
  readonly timing: Timing;
  readonly placement: ShardedPlacement;
  readonly keyType: KeyType;
  readonly isBuilt: boolean;
  readonly drawn: About[8];
  /** A holder then says where its row was written. A move may have taken the row anywhere since. */
  readonly hasParent: boolean;
}

/** A row's statement that it has a value. */
export interface Claim {
  readonly index: ClaimIndex;
  /** Equal values have the same. */
  readonly hash: string;
  readonly holder: Holder;
  /** The index's keys, as text. */
  readonly values: readonly (string | null)[];
  /** The row's place in the caller's INSERT. Undefined for a row that came from an UPDATE or a trigger. */
  readonly row: number | undefined;
}

/** One entry in the list of those who may have a value. The row itself is the judge. */
export interface Holder {
  /** The row's shard key, which stays true when the row moves. */
  readonly key: string | null;
  /** Tells spellings of a value, and values with one hash, apart. Empty where the hash does that. */
  readonly digest: string;
  /** Where it was written, and by which transaction or under which ticket. Without a writer it is committed. */
  readonly shard: ShardName;
  readonly writer: string;
  /** Tells it from every other holder that the value has had, so that a swap can tell that one has come and gone. */
  readonly version: string;
}

type Texts = readonly (string | null)[];

/** What `pgyard.note_claim` reports. A row's place is empty if the router gave none, and null if it has none. */
export type Note = readonly [
  tag: string,
  key: string | null,
  texts: Texts,
  parts: Texts | null,
  writer?: string,
  row?: string | null,
];

/** The stored claims are placed like the rows of a table with this key. */
export const CLAIM_PLACEMENT: ShardedPlacement = { kind: 'sharded', key: 'hash', distribution: HASH_DISTRIBUTION };

export function claimTableName(schema: string, table: string): string {
  return `${escapeIdentifier(schema)}.${escapeIdentifier(table)}`;
}

/** The hash of a value whose parts are equal exactly when their text is. */
export function claimHash(indexId: string, parts: readonly (string | null)[]): string {
  return String(hash('sha256', indexId + JSON.stringify(parts), 'buffer').readBigInt64BE());
}

/** The shard that stores the claims with this hash. */
export function claimOwner(map: ShardMap, hash: string): ShardName {
  return map.ownerOf(CLAIM_PLACEMENT, 'integer', canonicalKey('integer', hash) ?? 0) ?? map.home;
}

/** The shard that has the rows with this key now. */
export function ownerOfKey(map: ShardMap, index: ClaimIndex, text: string | null): ShardName | undefined {
  const { placement, keyType, hasParent } = index;
  if (text === null) return map.home;
  if (hasParent) return map.shards.find(({ name }) => text.startsWith(`${name}@`))?.name;
  const key = storedKeyOf(keyType, text);
  return key === undefined ? undefined : map.ownerOf(placement, keyType, key);
}

export function indexOf(about: About): ClaimIndex {
  const [id, schema, table, name, timing, distribution, keyType, isBuilt, drawn, keyless] = about;
  const placement: ShardedPlacement = { kind: 'sharded', key: '', distribution, ...(keyless && { nulls: 'home' }) };
  const tableName = claimTableName(schema, table);
  return {
    id,
    schema,
    table,
    tableName,
    name,
    timing,
    placement,
    keyType,
    isBuilt,
    drawn,
    hasParent: keyless === 'parent',
  };
}

export function claimOf(
  [, key, texts, parts, writer = '', row]: Note,
  index: ClaimIndex,
  shard: ShardName,
  version = '',
): Claim {
  // Equal values may be spelled differently, and different ones may share their parts.
  const holder = { key, digest: parts ? claimHash(index.id, texts) : '', shard, writer, version };
  const place = typeof row === 'string' ? Number(row) : undefined;
  return { index, hash: claimHash(index.id, parts ?? texts), holder, values: texts, row: place };
}

/** Short, since a server reads a trigger's condition anew for each statement. It changes with all that it stands for. */
export function tagOf(about: About): string {
  return about[0] + hash('sha256', JSON.stringify(about), 'base64url').slice(0, 6);
}

/** For a row that is committed. */
export function settledHolder({ key, digest, shard }: Pick<Holder, 'key' | 'digest' | 'shard'>): string {
  return formatHolder({ key, digest, shard, writer: '', version: String(randomInt(2 ** 40)) });
}

/** A stored format. */
export function formatHolder({ key, digest, shard, writer, version }: Holder): string {
  return `${digest}:${shard}:${writer}:${version}${key === null ? '' : ` ${key}`}`;
}

export function parseHolder(text: string): Holder {
  const space = text.indexOf(' ');
  const [digest = '', shard = '', writer = '', version = ''] = text.slice(0, space < 0 ? undefined : space).split(':');
  return { key: space < 0 ? null : text.slice(space + 1), digest, shard, writer, version };
}
