// A process that writes through a pool until it is told to stop, and then says what became of each write.
const { Pool } = require('../../dist/router/index.js');

const CALLERS = 3;
const [options, label] = [JSON.parse(process.env.POOL_OPTIONS), process.argv[2]];
const pool = new Pool(options).on('error', () => undefined);
const INSERT = `insert into t values ($1) returning current_setting('cluster_name') as node`;
// One clock for all processes.
const now = () => Number(process.hrtime.bigint() / 1000n);
const writes = [];
const nodes = new Set();
let running = true;
process.on('message', () => (running = false)).on('disconnect', () => process.exit());

async function inTransaction(id) {
  const client = await pool.connect();
  try {
    await client.query('begin');
    const result = await client.query(INSERT, [id]);
    await client.query('commit');
    return result;
  } finally {
    client.release(true);
  }
}

async function call(caller) {
  for (let count = 0; running; count++) {
    const write = { id: `${label}-${caller}-${count}`, sentAt: now() };
    try {
      write.node = (await (caller === 0 ? inTransaction(write.id) : pool.query(INSERT, [write.id]))).rows[0].node;
      if (!nodes.has(write.node)) process.send({ node: write.node });
      nodes.add(write.node);
    } catch (error) {
      write.code = error.code ?? error.message;
    }
    writes.push({ ...write, endedAt: now() });
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

void Promise.all(Array.from({ length: CALLERS }, (_, caller) => call(caller))).then(() => process.send({ writes }));
