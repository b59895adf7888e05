import { escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import { KEY_TYPES, keyTypesIn, type KeyType } from '../keys/key';
import { ownsFunction, SQL_TYPES } from '../keys/key-sql';
import { HASH_DISTRIBUTION, type ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { withCatalogPath } from './catalog-path';
import { listedValues } from './listed-tables';
import { correctRights } from './schema-rights';
import { SUPPORT_SQL } from './support-sql';

const LIST_SQL = `
  WITH wanted AS (SELECT * FROM unnest($1::name[], $2::name[]) wanted(schema_name, table_name)),
  dropped AS (DELETE FROM pgyard.listed WHERE (schema_name, table_name) NOT IN (TABLE wanted))
  INSERT INTO pgyard.listed TABLE wanted ON CONFLICT DO NOTHING`;

/** Gives a shard's primary the tables and functions that routers call. It must have its identity already. */
export async function installSupport(db: Queryable, map: ShardMap, shard: ShardName): Promise<void> {
  await writeOwnership(db, map, shard, KEY_TYPES);
  await withCatalogPath(db, async () => {
    await db.query(SUPPORT_SQL);
    await db.query(LIST_SQL, listedValues(map));
  });
  await correctRights(db);
}

/**
 * Rewrites `pgyard.owns(distribution, key)`, which the guard triggers call, to follow this map. It locks no table. By
 * default it makes no function that the map's format lacks, since nothing would then set its owner and rights.
 */
export async function writeOwnership(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  types: readonly KeyType[] = keyTypesIn(map.format),
): Promise<void> {
  const functions = types.map((type) => {
    const distributions = map.document.distributions.filter(({ keyType }) => keyType === type).map(({ name }) => name);
    const branches = [HASH_DISTRIBUTION, ...distributions].map((distribution) => {
      const owned = map.ownershipSql({ kind: 'sharded', key: 'key', distribution }, type, shard, '$2');
      return `IF $1 OPERATOR(pg_catalog.=) ${escapeLiteral(distribution)} THEN RETURN ${owned}; END IF;`;
    });
    const body = escapeLiteral(`BEGIN ${branches.join('\n')} RETURN false; END`);
    return `CREATE OR REPLACE FUNCTION ${ownsFunction(type)}(pg_catalog.text, ${SQL_TYPES[type]}) RETURNS boolean
      LANGUAGE plpgsql STABLE PARALLEL SAFE AS ${body}`;
  });
  await db.query(functions.join(';\n'));
}
