// Runs after route.mjs, under pgyard/register. It knows only pg, and its reads must reach the replica `a1`.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { Pool } from 'pg';

const { Client } = createRequire(import.meta.url)('pg');
const config = { connectionString: process.env.DATABASE_URL };
const deadline = Date.now() + 30_000;
for (const db of [new Pool(config), await new Client(config).connect()]) {
  while ((await db.query("SELECT current_setting('cluster_name') AS node FROM note")).rows[0].node !== 'a1') {
    assert.ok(Date.now() < deadline, 'no read went to the replica');
    await sleep(20);
  }
  await db.end();
}
