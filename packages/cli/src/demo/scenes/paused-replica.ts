import { confirm, isReplica, NODE_COLUMN, type Scene } from './scene';

interface Row {
  readonly name: string;
  readonly node: string;
}

export const pausedReplica: Scene = {
  title: 'A read avoids a replica that is behind',
  async play({ cluster, pool }) {
    const sql = `SELECT name, ${NODE_COLUMN} FROM customer WHERE customer_id = 7`;
    const [shard = ''] = (await pool.explain(sql)).shards;
    const [replica] = cluster.shard(shard).replicas;
    confirm(replica !== undefined, `shard ${shard} has a replica`);
    await cluster.caughtUp();
    await replica.pauseReplay();
    try {
      await pool.query("UPDATE customer SET name = 'Grace' WHERE customer_id = 7");
      const [fresh] = (await pool.query<Row>(sql)).rows;
      const [stale] = (await replica.query<Row>(sql)).rows;
      confirm(fresh?.name === 'Grace' && !isReplica(cluster, fresh.node), 'the primary serves the new name');
      confirm(stale !== undefined && stale.name !== fresh.name, 'the paused replica has the old name');
      return [
        { outcome: `Replay is paused on ${replica.name}. Then the pool renames customer 7 to Grace.` },
        { sql, ranOn: [fresh.node], outcome: `name = ${fresh.name}` },
        { outcome: `Asked directly, ${stale.node} still says ${stale.name}.` },
      ];
    } finally {
      await replica.resumeReplay();
      await cluster.caughtUp();
    }
  },
};
