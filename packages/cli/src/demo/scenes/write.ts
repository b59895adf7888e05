import { confirm, isReplica, NODE_COLUMN, type Scene } from './scene';

export const write: Scene = {
  title: "A write goes to the primary of its key's shard",
  async play({ cluster, pool }) {
    const sql = `UPDATE customer SET name = 'Ada' WHERE customer_id = 7 RETURNING ${NODE_COLUMN}`;
    const [row] = (await pool.query<{ node: string }>(sql)).rows;
    confirm(row !== undefined && !isReplica(cluster, row.node), 'a primary updates customer 7');
    return [{ sql, ranOn: [row.node], outcome: '1 row updated' }];
  },
};
