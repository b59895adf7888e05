import { YardError } from '@pgyard/errors';

import type { Queryable, ShardIdentity } from '../catalog/catalog';
import type { ShardMap } from '../map/shard-map';
import { correctRights } from './schema-rights';

const ONE_ROW = 'singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton)';

/** Records on a shard's primary which shard it is. Call it in a transaction, on one connection. */
export async function writeIdentity(db: Queryable, identity: ShardIdentity): Promise<void> {
  await createTable(db, 'identity', 'cluster_id uuid NOT NULL, shard text NOT NULL');
  const { rows } = await db.query(
    `INSERT INTO pgyard.identity AS stored (cluster_id, shard) VALUES ($1, $2)
     ON CONFLICT (singleton) DO UPDATE SET shard = excluded.shard WHERE stored.cluster_id = excluded.cluster_id
     RETURNING 1`,
    [identity.clusterId, identity.shard],
  );
  if (rows.length > 0) return;
  const hint = 'give each shard a database of its own.';
  throw new YardError('PGYARD_WRONG_NODE', `the database of shard ${identity.shard} belongs to another cluster.`, hint);
}

/** Stores a cluster's first map on the home shard's primary. Call it in a transaction, on one connection. */
export async function createCatalog(db: Queryable, map: ShardMap): Promise<void> {
  await createTable(
    db,
    'map',
    `format integer NOT NULL, version bigint NOT NULL, document jsonb NOT NULL,
     updated_at timestamptz NOT NULL DEFAULT pg_catalog.now()`,
  );
  await db.query('INSERT INTO pgyard.map (format, version, document) VALUES ($1, $2, $3)', [
    map.format,
    map.version,
    JSON.stringify(map.document),
  ]);
}

async function createTable(db: Queryable, name: 'identity' | 'map', columns: string): Promise<void> {
  await db.query(
    `CREATE SCHEMA IF NOT EXISTS pgyard; CREATE TABLE IF NOT EXISTS pgyard.${name} (${ONE_ROW}, ${columns})`,
  );
  await correctRights(db);
}
