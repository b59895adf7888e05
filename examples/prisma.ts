import { PrismaPg } from '@prisma/adapter-pg';
import type { Pool } from 'pgyard';

/** For `new PrismaClient({ adapter: adapterFor(pool) })`. */
export function adapterFor(pool: Pool): PrismaPg {
  return new PrismaPg(pool);
}
