import pg, { Client, Pool } from 'pg';
import OwnPool from 'pg-pool';
import setting from './setting.cjs';

const { given, once, report } = setting;
const COUNT = 'select count(*)::int as n from o';
async function through(pool) {
  const { rows } = await pool.query(COUNT);
  await pool.end();
  return rows[0];
}

await report({
  default: () => through(new pg.Pool(given.home)),
  Pool: () => through(new Pool(given.home)),
  Client: () => once(COUNT, {}, Client),
  'pg-pool': () => through(new OwnPool(given.home)),
  'a second copy': async () => once(COUNT, {}, (await import(`${given.copy}/esm/index.mjs`)).Client),
});
