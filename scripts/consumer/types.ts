// Type-checked in a project that has installed pgyard, under each module resolution.
import type { Pool as PgPool } from 'pg';
import pgyard, { Pool } from 'pgyard';
import * as replicaHealth from 'pgyard/replica-health';
import * as shardMap from 'pgyard/shard-map';

export const named: PgPool = new Pool({ host: 'db', replicas: ['postgres://db-replica'] });
export const byDefault: PgPool = new pgyard.Pool({ sharding: true });
export const entryPoints = [replicaHealth, shardMap];

// @ts-expect-error -- types that had decayed to `any` would accept this
export const wrong = new Pool({ replicas: 3 });
