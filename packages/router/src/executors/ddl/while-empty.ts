import { asError } from '@pgyard/errors';
import type { EmptyTables } from '@pgyard/planner';
import { OWNERSHIP_CONSTRAINT } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { DdlRun } from './ddl-run';
import { quoted } from './resolve-names';
import { Site } from './site';

const OID_SQL = 'select pg_catalog.to_regclass($1)::pg_catalog.oid';
// A table that row security applies to may have rows that this role cannot see.
const TABLE_SQL = `select oid::pg_catalog.regclass, pg_catalog.row_security_active(oid) from pg_catalog.pg_class where oid = $1`;

/**
 * Runs a DO block that is exact only while some tables have no rows, as is so when a history of migrations is replayed.
 * They are locked, and must be empty on every shard before the block and after it.
 */
export async function whileEmpty<T>(
  { plan, attempt }: DdlRun,
  { tables, refusal }: EmptyTables,
  work: () => Promise<T>,
): Promise<T> {
  const copies: (readonly [site: Site, oid: string])[] = [];
  for (const shard of plan.shards) {
    const site = await Site.open(attempt, shard);
    for (const table of tables) {
      const oid = await site.value(OID_SQL, [quoted(table)]);
      if (oid !== undefined) copies.push([site, oid]);
    }
  }
  const check = async (isLocking = false): Promise<void> => {
    for (const [site, oid] of copies) {
      const [[name, isFiltered] = []] = await site.rows(TABLE_SQL, [oid]);
      if (!name) continue;
      if (isLocking) await site.repeat(`lock table ${name} in share row exclusive mode`);
      if (isFiltered === 't' || (await site.rows(`select from ${name} limit 1`)).length > 0) throw refusal();
    }
  };
  // First without locks, so that a block that is refused holds up no writer.
  await check();
  await check(true);
  const result = await work().catch((error: unknown) => {
    throw (asError(error) as pg.DatabaseError).constraint === OWNERSHIP_CONSTRAINT ? refusal() : error;
  });
  await check();
  return result;
}
