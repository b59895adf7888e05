// Takes and gives up a few shared values as fast as it can. Each step is in the log before the next, should it be killed.
const { appendFileSync } = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');
const { Pool } = require('../../dist/router/index.js');

const { config, worker, values, tenants, log } = JSON.parse(process.argv[2]);
const LOOPS = 2;
const pool = new Pool({ ...config, application_name: `racer ${worker}` }).on('error', () => undefined);
const below = (limit) => Math.floor(Math.random() * limit);
const pick = (choices) => choices[below(choices.length)];
const note = (id, event, more) =>
  appendFileSync(
    log,
    `${JSON.stringify({ worker, id, event, at: Number(process.hrtime.bigint() / 1000n), ...more })}\n`,
  );
let [count, isStopping] = [0, false];
process.on('message', () => (isStopping = true));

const INSERT = 'insert into member (id, tenant, worker, email) values ($1, $2, $3, $4)';

async function inTransaction(work) {
  const client = await pool.connect();
  try {
    await client.query(pick(['begin', 'begin', 'begin isolation level repeatable read']));
    return await work(client);
  } catch (error) {
    await client.query('rollback');
    throw error;
  } finally {
    client.release();
  }
}

/** Each resolves to whether the row now has the value. */
const WAYS = {
  insert: (row) => pool.query(INSERT, row).then(() => true),
  upsert: (row) => pool.query(`${INSERT} on conflict (email) do nothing`, row).then(({ rowCount }) => rowCount === 1),
  async update([id, tenant, , email]) {
    await pool.query(INSERT, [id, tenant, worker, null]);
    return pool.query('update member set email = $2 where id = $1', [id, email]).then(() => true);
  },
  savepoint: (row) =>
    inTransaction(async (client) => {
      await client.query('savepoint s');
      await client.query(INSERT, row);
      await client.query('rollback to s');
      await client.query(INSERT, [row[0], below(tenants), ...row.slice(2)]);
      return client.query('commit').then(() => true);
    }),
};

async function turn() {
  const [id, email, way] = [`${worker}-${count++}`, `v${below(values)}`, pick(Object.keys(WAYS))];
  const row = [id, below(tenants), worker, email];
  if (below(10) === 0) {
    const undone = inTransaction((client) => client.query(INSERT, row).then(() => client.query('rollback')));
    return undone.catch(({ code, message }) => code === '23505' || note(id, 'error', { code, message }));
  }
  note(id, 'asked', { email, way });
  let isTaken = false;
  try {
    isTaken = await WAYS[way](row);
    note(id, isTaken ? 'took' : 'refused');
  } catch ({ code, message }) {
    note(id, code === '23505' ? 'refused' : 'error', { code, message });
  }
  if (isTaken) {
    await sleep(below(8));
    const change = below(4) === 0 && pool.query('update member set tenant = $2 where id = $1', [id, below(tenants)]);
    await Promise.resolve(change).catch(({ code, message }) => note(id, 'error', { code, message, way: 'key change' }));
    note(id, 'leaving');
    if (below(2) === 0) await pool.query('update member set email = null where id = $1', [id]);
  }
  const { rowCount } = await pool.query('delete from member where id = $1', [id]);
  note(id, isTaken && rowCount !== 1 ? 'lost' : 'left');
}

async function loop() {
  while (!isStopping) await turn();
}

Promise.all(Array.from({ length: LOOPS }, loop)).then(() => pool.end().then(() => process.disconnect()));
