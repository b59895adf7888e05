// Writes and reads through a pool while Patroni switches over. .ci/patroni starts the servers and runs this.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';

import { Pool } from '../dist/router/index.js';
import { waitFor } from '../dist/sandbox/index.js';

const PORTS = [5431, 5432, 5433];
const API = 'http://127.0.0.1:8001';
const PATIENCE_MS = 120_000;
const addressOf = (port, user) => ({ host: '127.0.0.1', port, user, database: 'postgres' });

async function asSuperuser(port, text) {
  const client = new pg.Client(addressOf(port, 'postgres'));
  await client.connect();
  return client.query(text).finally(() => client.end());
}

let members = [];
await waitFor(
  async () => {
    ({ members = [] } = await fetch(`${API}/cluster`).then(
      (answer) => answer.json(),
      () => ({}),
    ));
    const running = members.filter(({ state }) => state === 'running' || state === 'streaming');
    return running.length === PORTS.length && running.some(({ role }) => role === 'sync_standby');
  },
  'Patroni to start a primary and two standbys',
  PATIENCE_MS,
);
const [leader, candidate] = ['leader', 'sync_standby'].map((wanted) => members.find(({ role }) => role === wanted));
await asSuperuser(
  leader.port,
  `CREATE ROLE app LOGIN PASSWORD ${pg.escapeLiteral(process.env.PGPASSWORD)} IN ROLE pg_read_all_stats;
   CREATE TABLE t (id int PRIMARY KEY); GRANT ALL ON t TO app`,
);

const others = PORTS.filter((port) => port !== leader.port).map((port) => addressOf(port, 'app'));
const pool = new Pool({ ...addressOf(leader.port, 'app'), replicas: others, nodeWaitMs: PATIENCE_MS });
// Stopping the old primary ends its idle connections.
pool.on('error', () => undefined);
const acknowledged = [];
const codes = [];
let [nextId, running] = [0, true];

async function writeAndRead() {
  while (running) {
    const id = nextId++;
    await sleep(10);
    const written = await pool
      .query('INSERT INTO t VALUES ($1) RETURNING inet_server_port() AS port', [id])
      .catch((error) => void codes.push(error.code));
    if (!written) continue;
    const { rows } = await pool.query('SELECT inet_server_port() AS port FROM t WHERE id = $1', [id]);
    assert.equal(rows.length, 1, `the write ${id} was not read back`);
    acknowledged.push({ id, wroteOn: written.rows[0].port, readOn: rows[0].port });
  }
}

const callers = Promise.all([writeAndRead(), writeAndRead(), writeAndRead()]);
const until = (what, condition) =>
  Promise.race([callers, waitFor(() => acknowledged.some(condition), what, PATIENCE_MS)]);
await until('a read on a standby', ({ readOn }) => readOn !== leader.port);
const answer = await fetch(`${API}/switchover`, {
  method: 'POST',
  body: JSON.stringify({ leader: leader.name, candidate: candidate.name }),
});
assert.equal(answer.status, 200, await answer.text());
await until(
  'the old primary to serve reads of the new',
  ({ wroteOn, readOn }) => wroteOn === candidate.port && readOn === leader.port,
);
running = false;
await callers;
await pool.end();

const kept = new Set((await asSuperuser(candidate.port, 'SELECT id FROM t')).rows.map(({ id }) => id));
assert.deepEqual(
  acknowledged.filter(({ id }) => !kept.has(id)),
  [],
);
assert.deepEqual(
  codes.filter((code) => code !== 'PGYARD_OUTCOME_UNKNOWN'),
  [],
);
console.log(
  `The pool followed Patroni from ${leader.name} to ${candidate.name}: ${acknowledged.length} commits, none lost, ${codes.length} of unknown outcome.`,
);
