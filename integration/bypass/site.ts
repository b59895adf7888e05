import { initCluster, parseConfig } from '@pgyard/admin';
import { peerOf, type Site } from '../moves/site';

export const SCHEMA = `
  CREATE TABLE t (k int PRIMARY KEY, n int);
  CREATE TABLE p (k int, n int) PARTITION BY RANGE (n);
  CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (10);
  CREATE TABLE r (id int PRIMARY KEY, name text);
  CREATE TABLE unlisted (id int PRIMARY KEY)`;
export const TABLES = { t: { key: 'k' }, p: { key: 'k' }, r: { reference: true }, later: { key: 'k' } };

/** Runs `init` on shards a and b, with more fields in the config. */
export function init(site: Site, fields: object) {
  const nodeOf = (name: string) => ({ primary: { url: site.url(name), peer: peerOf(site.cluster.node(name)) } });
  const config = { virtualShards: 16, shards: { a: nodeOf('a'), b: nodeOf('b') }, tables: TABLES, ...fields };
  return initCluster(parseConfig(JSON.stringify(config), 'the test', {}));
}
