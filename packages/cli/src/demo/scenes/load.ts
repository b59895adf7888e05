import { addInvoice, ITEMS } from './add-invoice';
import { confirm, type Scene } from './scene';

const CUSTOMERS = 40;
const INVOICES_EACH = 5;
const COUNTS_SQL = `SELECT (SELECT count(*)::int FROM customer) AS customers, (SELECT count(*)::int FROM invoice) AS invoices,
  (SELECT count(*)::int FROM invoice_line) AS lines`;

export const load: Scene = {
  title: 'Rows inserted through the pool spread over the shards',
  async play({ cluster, pool }) {
    for (let customer = 1; customer <= CUSTOMERS; customer++) {
      await pool.query('INSERT INTO customer (customer_id, name) VALUES ($1, $2)', [customer, `Customer ${customer}`]);
      const invoices = Array.from({ length: INVOICES_EACH }, (_, index) => customer * 100 + index);
      await Promise.all(
        invoices.map((number) => addInvoice(pool, customer, (((number * 7919) % 9973) / 100).toFixed(2))),
      );
    }
    const steps = [];
    let stored = 0;
    for (const { name, primary } of cluster.shards) {
      const { rows } = await primary.query<{ customers: number; invoices: number; lines: number }>(COUNTS_SQL);
      const { customers = 0, invoices = 0, lines = 0 } = rows[0] ?? {};
      confirm(lines === invoices * ITEMS.length, `shard ${name} holds the lines of its invoices`);
      confirm(customers > 0, `shard ${name} holds customers`);
      stored += invoices;
      steps.push({
        outcome: `Shard ${name} holds ${customers} customers, their ${invoices} invoices and ${lines} lines.`,
      });
    }
    confirm(stored === CUSTOMERS * INVOICES_EACH, 'each invoice is stored once');
    return steps;
  },
};
