import { waitFor } from '@pgyard/sandbox';

import { confirm, isReplica, NODE_COLUMN, type Scene } from './scene';

export const replicaRead: Scene = {
  title: 'A read goes to a replica that has the write',
  async play({ cluster, pool }) {
    const sql = `SELECT name, ${NODE_COLUMN} FROM customer WHERE customer_id = 7`;
    let node = '';
    // On a busy machine the replica may answer its probe too late, and then the primary serves the read.
    await waitFor(async () => {
      const [row] = (await pool.query<{ name: string; node: string }>(sql)).rows;
      confirm(row?.name === 'Ada', 'the read sees the write');
      node = row.node;
      return isReplica(cluster, node);
    }, 'a replica to serve the read');
    return [{ sql, ranOn: [node], outcome: 'name = Ada' }];
  },
};
