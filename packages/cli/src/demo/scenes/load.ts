import { confirm, type Scene } from './scene';

const CUSTOMERS = 40;
const INVOICES_EACH = 5;

export const load: Scene = {
  title: 'Rows inserted through the pool spread over the shards',
  async play({ cluster, pool }) {
    for (let customer = 1; customer <= CUSTOMERS; customer++) {
      await pool.query('INSERT INTO customer (customer_id, name) VALUES ($1, $2)', [customer, `Customer ${customer}`]);
      const invoices = Array.from({ length: INVOICES_EACH }, (_, index) => customer * 100 + index);
      await Promise.all(
        invoices.map((invoice) =>
          pool.query('INSERT INTO invoice (customer_id, invoice_id, total) VALUES ($1, $2, $3)', [
            customer,
            invoice,
            (((invoice * 7919) % 9973) / 100).toFixed(2),
          ]),
        ),
      );
    }
    const steps = [];
    let stored = 0;
    for (const { name, primary } of cluster.shards) {
      const { rows } = await primary.query<{ customers: number; invoices: number }>(
        'SELECT (SELECT count(*)::int FROM customer) AS customers, (SELECT count(*)::int FROM invoice) AS invoices',
      );
      const { customers = 0, invoices = 0 } = rows[0] ?? {};
      confirm(customers > 0, `shard ${name} holds customers`);
      stored += invoices;
      steps.push({ outcome: `Shard ${name} holds ${customers} customers and their ${invoices} invoices.` });
    }
    confirm(stored === CUSTOMERS * INVOICES_EACH, 'each invoice is stored once');
    return steps;
  },
};
