import type { Pool } from '@pgyard/router';

export const ITEMS = ['tea', 'cake'] as const;

/** The lines name only their invoice, as they would on one server. */
export async function addInvoice(pool: Pool, customer: number, total: string): Promise<void> {
  const { rows } = await pool.query<{ invoice_id: number }>(
    'INSERT INTO invoice (customer_id, total) VALUES ($1, $2) RETURNING invoice_id',
    [customer, total],
  );
  await pool.query('INSERT INTO invoice_line (invoice_id, item) VALUES ($1, $2), ($1, $3)', [
    rows[0]?.invoice_id,
    ...ITEMS,
  ]);
}
