// Inserts the row that each message names, with plain pg, and answers once that is acknowledged.
const { Pool } = require('pg');

const pool = new Pool(JSON.parse(process.env.WRITER));
process.on('message', async ({ text, values }) => {
  await pool.query(text, values);
  process.send(values[0]);
});
process.on('disconnect', () => process.exit());
