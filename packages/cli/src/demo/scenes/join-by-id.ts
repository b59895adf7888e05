import { confirm, NODE_COLUMN, type Scene } from './scene';

const FROM = 'FROM invoice JOIN invoice_line USING (invoice_id) WHERE customer_id = 7';

export const joinById: Scene = {
  title: 'A join by id runs on one shard, since each line lives with its invoice',
  async play({ cluster, pool }) {
    const sql = `SELECT item, ${NODE_COLUMN} ${FROM}`;
    const [shard = '', another] = (await pool.explain(sql)).shards;
    const { rows } = await pool.query<{ node: string }>(sql);
    const { rowCount } = await cluster.node(shard).query(`SELECT ${FROM}`);
    confirm(another === undefined && rows.length > 0 && rows.length === rowCount, 'one shard has all the lines');
    return [{ sql, ranOn: [...new Set(rows.map(({ node }) => node))], outcome: `${rows.length} lines` }];
  },
};
