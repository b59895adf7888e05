import type { AdminConnection } from '@pgyard/connection';
import { keyTextSql } from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

import { tableSql } from '../table-name';
import type { NamedColumn, SampledColumn } from './named-columns';
import { OWN_STATEMENT, sampleOf } from './sample';
import type { Tenant } from './schema-model';

const MAX_VALUES = 1000;

/** Looks for some of a column's values in the tenant table. */
export async function sampleColumn(db: AdminConnection, named: NamedColumn, tenant: Tenant): Promise<SampledColumn> {
  const [column, key] = [`c.${escapeIdentifier(named.column)}`, `t.${escapeIdentifier(tenant.key)}`];
  const counts = await db.transaction(async () => {
    const { collation } = await db.row<{ collation: string | null }>(
      `SELECT nullif(attcollation, 0)::regcollation::text AS collation FROM pg_attribute
       WHERE attrelid = $1::regclass AND attname = $2`,
      [tableSql(tenant.table), tenant.key],
    );
    // Under the key's own collation, its index serves. citext's operators are not on the search_path.
    const matches =
      tenant.keyType === 'citext'
        ? `${keyTextSql('citext', key)} = ${keyTextSql('citext', 's.value')}`
        : `${key} = s.value${collation === null ? '' : ` COLLATE ${collation}`}`;
    return db.row<{ values: number; found: number }>(`
      WITH ${OWN_STATEMENT} sampled AS MATERIALIZED (
        SELECT DISTINCT ${column} AS value FROM ${tableSql(named.table)} c ${sampleOf(named.table).sql}
        WHERE ${column} IS NOT NULL LIMIT ${MAX_VALUES})
      SELECT (SELECT count(*)::int FROM sampled) AS values, count(*)::int AS found FROM sampled s
      WHERE EXISTS (SELECT FROM ${tableSql(tenant.table)} t WHERE ${matches})`);
  });
  return { ...named, ...counts };
}
