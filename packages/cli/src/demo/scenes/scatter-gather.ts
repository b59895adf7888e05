import { confirm, NODE_COLUMN, type Scene } from './scene';

interface Totals {
  readonly count: string;
  readonly sum: string;
}

export const scatterGather: Scene = {
  title: 'A read with no key asks every shard and merges the answers',
  async play({ cluster, pool }) {
    const topSql = `SELECT total, ${NODE_COLUMN} FROM invoice ORDER BY total DESC LIMIT 5`;
    const top = (await pool.query<{ total: string; node: string }>(topSql)).rows;
    const ranOn = [...new Set(top.map((row) => row.node))].sort();
    confirm(ranOn.length === cluster.shards.length, 'each shard has one of the largest invoices');

    const sumSql = 'SELECT count(*), sum(total) FROM invoice';
    const [merged] = (await pool.query<Totals>(sumSql)).rows;
    const answers = await Promise.all(cluster.shards.map(({ primary }) => primary.query<Totals>(sumSql)));
    const parts = answers.flatMap((answer) => answer.rows);
    const added = (column: keyof Totals): number => parts.reduce((sum, part) => sum + Number(part[column]), 0);
    const addsUp = merged?.count === String(added('count')) && merged.sum === added('sum').toFixed(2);
    confirm(addsUp, "the totals are those of the shards' own answers");
    const sum = (column: keyof Totals): string =>
      `${merged[column]} (${parts.map((part) => part[column]).join(' + ')})`;
    return [
      { sql: topSql, ranOn, outcome: top.map(({ total, node }) => `${total} from ${node}`).join(', ') },
      { sql: sumSql, outcome: `count = ${sum('count')}, sum = ${sum('sum')}` },
    ];
  },
};
