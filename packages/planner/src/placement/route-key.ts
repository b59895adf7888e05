import { YardError } from '@pgyard/errors';
import { canonicalKey, type KeyType, type ShardKey, type ShardMap, type ShardName } from '@pgyard/shard-map';
import { isTextual, KEY_HINTS } from '@pgyard/shard-map/internal';
import type { KeySpace } from './usage';

const NAME_THE_SHARD = 'name the shard with the route { shard }.';

/** The shard that owns a route's key, among tables that the key could belong to. */
export function ownerOfRouteKey(key: ShardKey | Date, keySpaces: readonly KeySpace[], map: ShardMap): ShardName {
  const fitting = keySpaces.filter(({ type }) => looksLike(type, key));
  // Any key fits a text column, so a number, a uuid or a time is taken for what it looks like if some table agrees.
  const specific = fitting.filter(({ type }) => !isTextual(type));
  const owners = new Set(
    (specific.length > 0 ? specific : fitting).flatMap(({ placement, type }) => {
      const read = canonicalKey(type, key);
      if (read === undefined) throw unreadable(type);
      return map.ownerOf(placement, type, read) ?? [];
    }),
  );
  const [owner, another] = owners;
  if (owner !== undefined && another === undefined) return owner;
  throw new YardError(
    'PGYARD_ROUTE_INVALID',
    owner === undefined
      ? "no shard owns the route's key: it is not of the type of the shard key, or no range or list entry covers it."
      : "the route's key could mean several shards, since the tables are not all placed the same way.",
    `check the key, or ${NAME_THE_SHARD}`,
  );
}

/** Also where only a server could tell which key it is. Another table's reading must not stand in for that. */
function looksLike(type: KeyType, key: ShardKey | Date): boolean {
  return canonicalKey(type === 'citext' ? 'text' : type === 'timestamptz' ? 'timestamp' : type, key) !== undefined;
}

function unreadable(type: KeyType): YardError {
  return new YardError(
    'PGYARD_ROUTE_INVALID',
    `which ${type} the route's key is depends on ${type === 'citext' ? "the database's locale" : "the session's TimeZone"}.`,
    `${KEY_HINTS[type]} Or ${NAME_THE_SHARD}`,
  );
}
