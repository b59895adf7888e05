import { move, verify } from '@pgyard/rebalancer';
import { readMap } from '@pgyard/shard-map';

import { addInvoice } from './add-invoice';
import { confirm, type Scene } from './scene';

const CUSTOMERS = 40;
const COUNT_SQL = 'SELECT count(*)::int AS count FROM invoice';

export const liveMove: Scene = {
  title: 'Rows move to another shard while the application goes on writing',
  async play({ cluster, pool, config }) {
    const countOn = async (shard: string): Promise<number> =>
      (await cluster.node(shard).query<{ count: number }>(COUNT_SQL)).rows[0]?.count ?? 0;
    const [onA, onB] = [await countOn('a'), await countOn('b')];
    const { assignment } = (await readMap(cluster.node('a'))).document;
    const virtualShards = assignment.flatMap((owner, number) => (owner === 'b' && number % 2 === 0 ? [number] : []));

    let [written, longestMs, isMoving] = [0, 0, true];
    const application = async (): Promise<void> => {
      while (isMoving) {
        const startedAt = performance.now();
        await addInvoice(pool, 1 + (written++ % CUSTOMERS), '1');
        const counted = (await pool.query<{ count: number }>(COUNT_SQL)).rows[0]?.count;
        confirm(counted === onA + onB + written, 'a count across the shards sees each invoice once');
        longestMs = Math.max(longestMs, performance.now() - startedAt);
      }
    };
    const access = { source: { kind: 'config', config }, env: {} } as const;
    const moving = move({ kind: 'virtual-shards', virtualShards }, 'a', access).finally(() => (isMoving = false));
    await Promise.all([moving, application()]);

    await verify(access);
    const [nowOnA, nowOnB] = [await countOn('a'), await countOn('b')];
    confirm(nowOnA + nowOnB === onA + onB + written, 'the shards hold every invoice once');
    return [
      { outcome: `Moved ${virtualShards.length} virtual shards from b to a, as "pgyard move" would.` },
      {
        outcome: `Meanwhile ${written} new invoices with their lines, each followed by a count, all succeeded and were right.`,
      },
      { outcome: `The slowest of those rounds took ${Math.round(longestMs)} ms.` },
      { outcome: `Shard a now holds ${nowOnA} invoices and b ${nowOnB}, each on its owner and only there.` },
    ];
  },
};
