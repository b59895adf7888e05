// Type-checked in a project that has installed pgyard, under each module resolution.
import { knex } from 'knex';
import type { Pool as PgPool } from 'pg';
import pgyard, { Pool } from 'pgyard';
import { KnexClient } from 'pgyard/knex';
import { traceStatements } from 'pgyard/opentelemetry';
import { collectMetrics } from 'pgyard/prometheus';
import * as replicaHealth from 'pgyard/replica-health';
import * as shardMap from 'pgyard/shard-map';

export const named: PgPool = new Pool({ host: 'db', replicas: ['postgres://db-replica'] });
export const byDefault: PgPool = new pgyard.Pool({ sharding: true });
export const read = knex({ client: KnexClient, connection: { sharding: true } })('note').onPrimary();
export const entryPoints = [replicaHealth, shardMap, collectMetrics, traceStatements];

export const heard = new Pool()
  .on('slow', ({ durationMs }) => durationMs.toFixed())
  .on('error', (error, client) => client.release(error))
  // @ts-expect-error -- each event has its own fields
  .once('map', ({ sql }) => sql);

// @ts-expect-error -- types that had decayed to `any` would accept this
export const wrong = new Pool({ replicas: 3 });
