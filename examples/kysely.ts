import { Kysely, PostgresDialect } from 'kysely';
import type { Pool } from 'pgyard';

export function connect<Tables>(pool: Pool): Kysely<Tables> {
  return new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });
}
