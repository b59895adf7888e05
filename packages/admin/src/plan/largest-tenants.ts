import type { AdminConnection } from '@pgyard/connection';

import { tableSql } from '../table-name';
import { OWN_STATEMENT, sampleOf } from './sample';
import type { Table } from './schema-model';

const MOST_OF_A_TABLE = 1000;
const MOST_SHOWN = 5;

export interface TenantSize {
  /** Null stands for the rows that have no tenant. */
  readonly key: string | null;
  readonly rows: number;
  readonly bytes: number;
  /** Of the bytes of all sharded tables, from 0 to 1. */
  readonly share: number;
}

/** Adds up the tenants' rows, table by table. Bytes are a table's size, split by its rows. */
export class LargestTenants {
  isEstimate = false;
  private readonly sizes = new Map<string | null, { rows: number; bytes: number }>();
  private bytes = 0;

  /** `tenantSql` gives the tenant of the row `c`. */
  async add(db: AdminConnection, table: Table, tenantSql: string): Promise<void> {
    const sample = sampleOf(table);
    const counts = await db.transaction(() =>
      db.rows<{ key: string | null; rows: number; total: number }>(`
        SELECT ${OWN_STATEMENT} key, count(*)::float8 AS rows, (sum(count(*)) OVER ())::float8 AS total
        FROM (SELECT ${tenantSql} AS key FROM ${tableSql(table)} c ${sample.sql}) tenants
        GROUP BY key ORDER BY rows DESC, key LIMIT ${MOST_OF_A_TABLE}`),
    );
    this.isEstimate ||= sample.share < 1 || counts.length === MOST_OF_A_TABLE;
    if (counts.length > 0) this.bytes += table.bytes;
    for (const { key, rows, total } of counts) {
      const sum = this.sizes.get(key) ?? { rows: 0, bytes: 0 };
      this.sizes.set(key, { rows: sum.rows + rows / sample.share, bytes: sum.bytes + (table.bytes * rows) / total });
    }
  }

  get largest(): TenantSize[] {
    return [...this.sizes]
      .sort(([, a], [, b]) => b.bytes - a.bytes)
      .slice(0, MOST_SHOWN)
      .map(([key, { rows, bytes }]) => ({
        key,
        rows: Math.round(rows),
        bytes: Math.round(bytes),
        share: bytes / this.bytes,
      }));
  }
}
