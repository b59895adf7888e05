import { YardError } from '@pgyard/errors';
import { canonicalKey, type ShardKey, type ShardMap, type ShardName } from '@pgyard/shard-map';
import type { KeySpace } from './usage';

/** The shard that owns a route's key, among tables that the key could belong to. */
export function ownerOfRouteKey(key: ShardKey, keySpaces: readonly KeySpace[], map: ShardMap): ShardName {
  const fitting = keySpaces.filter(({ type }) => canonicalKey(type, key) !== undefined);
  // Any key fits a text column, so a number or a uuid is taken for what it looks like if some table agrees.
  const specific = fitting.filter(({ type }) => type !== 'text');
  const owners = new Set(
    (specific.length > 0 ? specific : fitting).flatMap(
      ({ placement, type }) => map.ownerOf(placement, type, canonicalKey(type, key) ?? key) ?? [],
    ),
  );
  const [owner, another] = owners;
  if (owner !== undefined && another === undefined) return owner;
  throw new YardError(
    'PGYARD_ROUTE_INVALID',
    owner === undefined
      ? "no shard owns the route's key: it is not of the type of the shard key, or no range or list entry covers it."
      : "the route's key could mean several shards, since the tables are not all placed the same way.",
    'check the key, or name the shard with the route { shard }.',
  );
}
