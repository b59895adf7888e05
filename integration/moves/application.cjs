// An application that keeps writing and reading, and knows what each answer must be. Its parent asks it for reports.
const { isDeepStrictEqual } = require('node:util');
const { Pool } = require('../../dist/router/index.js');

const { config, firstLoop, loops, settled } = JSON.parse(process.argv[2]);
const TENANTS = 200;
const MAX_ROWS = 30;
const pool = new Pool(config);
pool.on('error', () => undefined);
const report = { done: 0, errors: [], wrong: [], rows: {} };
let stopping = false;

function expect(what, actual, expected) {
  if (!isDeepStrictEqual(actual, expected)) report.wrong.push({ what, actual, expected });
}

async function inTransaction(begin, work) {
  const client = await pool.connect();
  let failure;
  const ignore = () => undefined;
  client.on('error', ignore);
  try {
    await client.query(begin);
    await work(client);
    await client.query('COMMIT');
  } catch (error) {
    failure = error;
    throw error;
  } finally {
    client.release(failure);
    client.off('error', ignore);
  }
}

/** Nobody else touches this loop's rows. `rows` has [tenant, n] by seq. */
async function run(loop) {
  let seed = loop * 7919;
  const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
  const stored = async () => {
    const { rows } = await pool.query('SELECT seq, tenant, n FROM item WHERE loop = $1', [loop]);
    expect('doubled rows', new Set(rows.map(({ seq }) => seq)).size, rows.length);
    return Object.fromEntries(rows.map(({ seq, tenant, n }) => [seq, [tenant, n]]));
  };
  let rows = {};
  for (let next = 1; !stopping; next++) {
    const after = structuredClone(rows);
    const seqs = Object.keys(rows);
    const pick = () => seqs[random(seqs.length)];
    const bump = (seq) => {
      const [tenant, n] = [after[seq][0], ++after[seq][1]];
      return async (db) => {
        const sql = 'UPDATE item SET n = n + 1 WHERE tenant = $1 AND loop = $2 AND seq = $3 RETURNING n';
        expect('update', (await db.query(sql, [tenant, loop, seq])).rows, [{ n }]);
      };
    };
    const two = (begin) => {
      const bumps = [pick(), pick()].map(bump);
      return inTransaction(begin, async (client) => {
        for (const step of bumps) await step(client);
      });
    };
    const insert = () => {
      after[next] = [1 + random(TENANTS), 0];
      return pool.query('INSERT INTO item (tenant, loop, seq) VALUES ($1, $2, $3)', [after[next][0], loop, next]);
    };
    const remove = async () => {
      const seq = pick();
      delete after[seq];
      const sql = 'DELETE FROM item WHERE tenant = $1 AND loop = $2 AND seq = $3';
      expect('delete', (await pool.query(sql, [rows[seq][0], loop, seq])).rowCount, 1);
    };
    const steps = [
      seqs.length < MAX_ROWS ? insert : remove,
      seqs.length < MAX_ROWS ? insert : remove,
      remove,
      () => bump(pick())(pool),
      () => two('BEGIN'),
      () => two('BEGIN ISOLATION LEVEL REPEATABLE READ'),
      async () => {
        for (const row of Object.values(after)) row[1]++;
        expect(
          'update on each',
          (await pool.query('UPDATE item SET n = n + 1 WHERE loop = $1', [loop])).rowCount,
          seqs.length,
        );
      },
      async () => {
        const seq = pick();
        const sql = 'SELECT n FROM item WHERE tenant = $1 AND loop = $2 AND seq = $3';
        expect('keyed read', (await pool.query(sql, [rows[seq][0], loop, seq])).rows, [{ n: rows[seq][1] }]);
      },
      async () => expect('scatter', await stored(), rows),
      async () => {
        const sql = 'SELECT count(*)::int AS n FROM item WHERE loop IN (0, $1)';
        expect('count', (await pool.query(sql, [loop])).rows[0].n, settled + seqs.length);
      },
      () => pool.query('INSERT INTO tally VALUES ($1, 1) ON CONFLICT (loop) DO UPDATE SET n = tally.n + 1', [loop]),
    ];
    try {
      await (seqs.length < 5 ? insert : steps[random(steps.length)])();
      rows = after;
      report.done++;
    } catch (error) {
      report.errors.push(`${error.code}: ${error.message}`);
      // The step has happened wholly or not at all, once a commit that was cut short has been finished.
      const allowed = error.code === 'PGYARD_OUTCOME_UNKNOWN' ? [rows, after] : [rows];
      const deadline = Date.now() + 30_000;
      let found;
      const isAllowed = () => allowed.some((state) => isDeepStrictEqual(found, state));
      while (!isAllowed() && Date.now() < deadline) found = await stored().catch(() => undefined);
      expect(`after ${error.code}`, isAllowed(), true);
      rows = found ?? rows;
    }
    report.rows[loop] = rows;
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

const running = Promise.all(Array.from({ length: loops }, (_, index) => run(firstLoop + index)));
process.on('disconnect', () => process.exit());
process.on('message', async (message) => {
  stopping ||= message === 'stop';
  if (stopping) await running;
  process.send(report);
  if (message === 'forget errors') report.errors = [];
});
