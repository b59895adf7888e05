import { startCluster } from '@pgyard/sandbox';
import { escapeLiteral } from 'pg';

import { startCommand } from '../support/command';
import { debianPostgres } from '../support/debian-postgres.cjs';
import { reference, sharded, writeCatalog } from '../support/yard';

const SCHEMA = `
  create table o (id int, tenant int, name text not null, primary key (tenant, id));
  create table r (id int primary key); insert into r values (1);
  create view v as select id from r`;

let current, debian;
beforeAll(async () => {
  delete process.env.PGYARD_PG_BIN;
  current = await startCluster({ shards: { a: {} } });
  process.env.PGYARD_PG_BIN = debianPostgres.bin;
  debian = await startCluster({ shards: { b: {} } });
});
afterAll(() => Promise.all([current?.stop(), debian?.stop()]));

test('doctor reports a shard of another major version, and no drift in the same schema there', async () => {
  const nodes = [current.node('a'), debian.node('b')];
  for (const node of nodes) await node.query(SCHEMA);
  await writeCatalog({ shards: [...current.shards, ...debian.shards] }, [sharded('o', 'tenant'), reference('r')]);
  const majorOf = async (node) => parseInt((await node.query('show server_version')).rows[0].server_version);
  const [home, other] = await Promise.all(nodes.map(majorOf));
  await nodes[1].query(`alter role current_user password ${escapeLiteral(nodes[0].options.password)}`);

  const { out, status } = startCommand(['doctor', '--url', nodes[0].url, '--json']);
  await status;
  const found = JSON.parse(out.join('')).findings.map(({ severity, message }) => `${severity}: ${message}`);
  const mismatch = new RegExp(`^warning: .*shard b .* runs PostgreSQL ${other}, and the home shard runs ${home}`);
  expect(found).toEqual([expect.stringMatching(mismatch)]);
});
