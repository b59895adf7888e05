import pg from 'pg';

import { Pool } from '../../dist/router/index.js';
import { startCluster } from '../../dist/sandbox/index.js';
import { ShardMap } from '../../dist/shard-map/index.js';
import {
  createCatalog,
  installSupport,
  installTriggersAndSequences,
  writeIdentity,
} from '../../dist/shard-map/internal.js';

export const ACCOUNTS = 100_000;
export const CONNECTIONS = 32;
export const SHARDS = ['a', 'b', 'c', 'd'];
export const BY_ID = { kind: 'sharded', key: 'id', distribution: 'hash' };

const schema = (owned) => `
  CREATE TABLE account (id int PRIMARY KEY, branch int, balance int, name text);
  INSERT INTO account SELECT id, id % 10, id * 7919 % 100003, 'name ' || id FROM generate_series(1, ${ACCOUNTS}) id WHERE ${owned};
  CREATE TABLE recent (LIKE account INCLUDING ALL); INSERT INTO recent SELECT * FROM account WHERE id <= 4000;
  CREATE TABLE history (id int, delta int, at timestamptz);
  CREATE TABLE event (id int, at timestamptz, amount numeric, note text); CREATE INDEX ON event (id); ANALYZE`;

/**
 * Four shards, and beside them the server `one` with a replica and all the same rows. The catalog has the format that
 * `createMap` gives, which may be an earlier build's.
 */
export async function startStage(createMap = (options) => ShardMap.create(options)) {
  const shards = { ...Object.fromEntries(SHARDS.map((name) => [name, {}])), one: { replicas: 1 } };
  const cluster = await startCluster({
    shards,
    settings: { max_connections: '300', shared_buffers: '128MB', autovacuum: 'off' },
  });
  const address = ({ options }) => `postgres://${options.host}:${options.port}/${options.database}`;
  const { version, document } = createMap({
    shards: SHARDS.map((name) => ({ name, primary: address(cluster.node(name)) })),
    tables: ['account', 'recent', 'history', 'event'].map((name) => ({ schema: 'public', name, placement: BY_ID })),
  });
  const map = new ShardMap(version, document);
  await cluster.node('one').query(schema('true'));
  for (const name of SHARDS) {
    const node = cluster.node(name);
    await node.query(schema(map.ownershipSql(BY_ID, 'integer', name, 'id')));
    await writeIdentity(node, { clusterId: map.clusterId, shard: name });
    await installSupport(node, map, name);
    await installTriggersAndSequences(node, map, name);
  }
  await createCatalog(cluster.node('a'), map);
  await cluster.caughtUp();

  const opened = [];
  const keep = (thing, close) => (opened.push(close), thing);
  const pool = (Class, options) => {
    const made = new Class({ max: CONNECTIONS, idleTimeoutMillis: 60_000, ...options });
    return keep(made, () => made.end());
  };
  const [primary, replica] = [cluster.node('one'), cluster.node('one1')];
  const poolsOf = (Class) => ({
    withReplica: (more) => pool(Class, { ...primary.options, replicas: [replica.options], ...more }),
    sharded: (more) => pool(Class, { ...cluster.node('a').options, sharding: true, ...more }),
  });
  return {
    ...{ cluster, map, primary, replica, keep, proxies: true },
    plain: ({ options }) => pool(pg.Pool, options),
    poolsOf,
    ...poolsOf(Pool),
    /** Ends what one workload opened, last first. */
    async clear() {
      for (const close of opened.splice(0).reverse()) await close();
    },
  };
}
