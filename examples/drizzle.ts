import { drizzle, type NodePgDatabase } from 'drizzle-orm/node-postgres';
import type { Pool } from 'pgyard';

export function connect(pool: Pool): NodePgDatabase {
  return drizzle({ client: pool });
}
