// What register.test.ts tells its programs.
const pg = require('pg');

const given = JSON.parse(process.env.GIVEN);
const NODE = `current_setting('cluster_name')`;

async function connected(more = {}, Client = pg.Client) {
  const client = new Client({ ...given.home, ...more });
  await client.connect();
  return client;
}

async function once(text, more, Client) {
  const client = await connected(more, Client);
  try {
    return (await client.query(text)).rows[0];
  } finally {
    await client.end();
  }
}

async function until(condition) {
  while (!(await condition())) await new Promise((resolve) => setTimeout(resolve, 10));
}

/** Runs the cases in turn and prints what each gave. The process must then exit by itself. */
async function report(cases) {
  const outcomes = {};
  for (const [name, run] of Object.entries(cases))
    outcomes[name] = await run().catch((error) => ({ code: error.code, message: error.message }));
  console.log(JSON.stringify(outcomes));
}

module.exports = { given, NODE, connected, once, until, report };
