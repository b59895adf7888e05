import type { AdminConnection } from '@pgyard/connection';
import type { KeyType } from '@pgyard/shard-map';
import { matchSql, type ForeignKey } from '@pgyard/shard-map/internal';

import { OWN_STATEMENT, type Sample } from './sample';
import { tenantSql } from './tenant-sql';

/** What the data says of a foreign key between two sharded tables. */
export interface TenantComparison {
  /** The rows that were read and point to a row. */
  readonly rows: number;
  /** Those of them whose tenant is another than that row's. NULL counts as a tenant of its own. */
  readonly differing: number;
  readonly isSample: boolean;
}

export async function compareTenants(
  db: AdminConnection,
  key: ForeignKey,
  all: readonly ForeignKey[],
  keyType: KeyType,
  sample: Sample,
): Promise<TenantComparison> {
  const { child, parent } = key;
  // LIMIT keeps the look-ups on the index, where a join could read the whole of a large parent.
  const sql = `
    SELECT ${OWN_STATEMENT} count(*)::float8 AS rows,
      count(*) FILTER (WHERE ${tenantSql(child.entry, 'c', all, keyType)} IS DISTINCT FROM target.tenant)::float8 AS differing
    FROM ${child.rows} c ${sample.sql}, LATERAL (
      SELECT ${tenantSql(parent.entry, 'p', all, keyType)} AS tenant FROM ${parent.rows} p
      WHERE ${matchSql(key, 'c', child.columns)} LIMIT 1) target`;
  const counts = await db.transaction(() => db.row<Omit<TenantComparison, 'isSample'>>(sql));
  return { ...counts, isSample: sample.share < 1 };
}
