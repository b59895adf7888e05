// Runs in a project that has installed pgyard. Its arguments are the URLs of a primary `a` and its replica `a1`.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import pgyard, { Pool } from 'pgyard';

const require = createRequire(import.meta.url);
const [connectionString, replica] = process.argv.slice(2);

// Each of these is an optional peer, which only its own entry point may need.
const peers = { './knex': 'knex', './prometheus': 'prom-client', './opentelemetry': '@opentelemetry/api' };
const entryPoints = Object.keys(require('pgyard/package.json').exports).filter(
  (path) =>
    !path.endsWith('.json') && path !== './register' && (!peers[path] || existsSync(`node_modules/${peers[path]}`)),
);
const seen = new Map();
for (const name of entryPoints.map((path) => `pgyard${path.slice(1)}`)) {
  const imported = await import(name);
  const exported = Object.entries(require(name)).filter(([key]) => key !== 'default');
  assert.notEqual(exported.length, 0, `${name} exports nothing`);
  for (const [key, value] of exported) {
    assert.equal(imported[key], value, `import and require disagree on ${key} of ${name}`);
    assert.equal(seen.get(key) ?? value, value, `${name} has a ${key} of its own`);
    seen.set(key, value);
  }
}
assert.equal(pgyard.Pool, Pool);
assert.equal(require('pgyard').default?.Pool, Pool, 'a default import that is compiled to require() finds no Pool');

const pool = new Pool({ connectionString, replicas: [replica] });
assert.ok(pool instanceof pg.Pool);
const nodeOf = async (text) => (await pool.query(text)).rows[0].node;
await pool.query('CREATE TABLE IF NOT EXISTS note (id int)');
assert.equal(await nodeOf("INSERT INTO note VALUES (1) RETURNING current_setting('cluster_name') AS node"), 'a');
const deadline = Date.now() + 30_000;
while ((await nodeOf("SELECT current_setting('cluster_name') AS node FROM note")) !== 'a1') {
  assert.ok(Date.now() < deadline, 'no read went to the replica');
  await sleep(20);
}
await pool.end();
