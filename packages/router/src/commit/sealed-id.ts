import { createHash, randomUUID } from 'node:crypto';

/**
 * A transaction's uuid, and the secret of which it is the hash. Every role can see the uuid in pg_prepared_xacts, but
 * `pgyard.decide` takes one of version 8 only with its secret.
 */
export function sealedId(): { transaction: string; secret: string } {
  const secret = randomUUID();
  const hex = createHash('sha256').update(secret).digest('hex');
  const groups = [hex.slice(0, 8), hex.slice(8, 12), `8${hex.slice(13, 16)}`, hex.slice(16, 20), hex.slice(20, 32)];
  return { transaction: groups.join('-'), secret };
}
