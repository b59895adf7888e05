// A router in a process of its own, which a test can freeze or kill. It answers each statement with its outcome.
const { Pool } = require('../../dist/router/index.js');

const client = new Pool(JSON.parse(process.argv[2])).connect();
process.on('message', async ({ text, values }) => {
  const answer = (await client).query(text, values);
  process.send(await answer.then(({ rows }) => ({ rows })).catch(({ code }) => ({ code })));
});
