import type { ForeignKeyKind } from '@pgyard/shard-map/internal';

import type { TableFields } from '../config/config-schema';
import type { Choice } from './choice';
import type { TenantComparison } from './compare-tenants';
import type { TenantSize } from './largest-tenants';
import type { RoutersOnlyProposal } from './propose-routers-only';
import type { Workload } from './workload';

export interface PlannedTable {
  readonly table: string;
  readonly placed: Choice['kind'];
  /** Its entry in the config. A home table has none. */
  readonly config: TableFields | undefined;
  readonly reason: string;
  readonly bytes: number;
}

export interface PlannedKey {
  readonly table: string;
  readonly name: string;
  readonly columns: readonly string[];
  readonly references: string;
  readonly kind: ForeignKeyKind;
  /** Set for a key that is `local` or `crossing`. */
  readonly reason: string | undefined;
  /** Set if the data was read. */
  readonly checked: TenantComparison | undefined;
}

/** A unique index that the routers must check across shards. */
export interface PlannedIndex {
  readonly table: string;
  readonly name: string;
  readonly columns: readonly string[];
  /** With `drawn`, only a row that brings its own id pays. */
  readonly cost: 'claim' | 'drawn';
}

export interface PlanReport {
  readonly tenant: { readonly table: string; readonly key: string };
  /** The name of the one shard in the config. */
  readonly shard: string;
  readonly tables: readonly PlannedTable[];
  /** Those from or to a sharded or reference table. */
  readonly foreignKeys: readonly PlannedKey[];
  readonly uniqueIndexes: readonly PlannedIndex[];
  readonly largestTenants: { readonly isEstimate: boolean; readonly tenants: readonly TenantSize[] };
  /** Null without a file of statements or pg_stat_statements. */
  readonly workload: Workload | null;
  readonly routersOnly: RoutersOnlyProposal;
  readonly warnings: readonly string[];
}

export interface PlanProgress {
  readonly step: string;
  readonly done: number;
  readonly total: number;
}
