import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import { PlanPreview } from '@pgyard/router/internal';
import { canRelax, checkedIndexes, foreignKeys, type CheckedIndex } from '@pgyard/shard-map/internal';

import { findHome } from '../cluster/find-home';
import { connectToNode } from '../nodes/connect-to-node';
import type { NodeAddress } from '../nodes/node-address';
import { formatTableName } from '../table-name';
import { checkKeys, describeKey, type EachOf } from './check-keys';
import { fieldsOf, type Choice, type Choices } from './choice';
import { choosePlacements } from './choose-placements';
import { findTenant } from './find-tenant';
import { LargestTenants } from './largest-tenants';
import { namedColumns } from './named-columns';
import { proposeRoutersOnly } from './propose-routers-only';
import { proposedMap } from './proposed-map';
import { readModel } from './read-model';
import { readRecordedStatements, readStatementFile, type Statements } from './read-statements';
import type { PlannedIndex, PlanProgress, PlanReport } from './report';
import { sampleColumn } from './sample-column';
import type { Tenant } from './schema-model';
import { tenantSql } from './tenant-sql';
import { findWarnings } from './warnings';
import { judgeWorkload } from './workload';

export const PLAN_TIMEOUT_MS = 120_000;

export interface PlanOptions {
  /** The table that has one row for each tenant. */
  readonly tenant: string;
  /** Its shard key, if that is not its primary key. */
  readonly key?: string | undefined;
  /** A file of the application's SQL, to use in place of pg_stat_statements. */
  readonly statements?: string | undefined;
  /** For each statement. */
  readonly timeoutMs?: number;
  readonly onProgress?: (progress: PlanProgress) => void;
}

/** Works out how to shard a database by tenant. It only reads, each time in a short transaction of its own. */
export async function planSharding(address: NodeAddress, options: PlanOptions): Promise<PlanReport> {
  const given = options.statements === undefined ? undefined : await readStatementFile(options.statements);
  const { map } = await findHome({ kind: 'url', address }, 'optional');
  if (map && map.shards.length > 1) {
    const message = `${address.location} is one of ${map.shards.length} shards, so it may hold only part of the rows.`;
    throw new YardError('PGYARD_ALREADY_SHARDED', message, 'plan on a database that has all of them.');
  }
  const node = await connectToNode('the database', address, options.timeoutMs ?? PLAN_TIMEOUT_MS);
  try {
    // Compiling the catalog queries would take longer than running them.
    const begin = `${node.policy.begin}; SET TRANSACTION READ ONLY; SET LOCAL jit = off`;
    return { shard: map?.home ?? 'a', ...(await plan(node.withPolicy({ ...node.policy, begin }), options, given)) };
  } finally {
    await node.close();
  }
}

async function plan(db: AdminConnection, options: PlanOptions, given?: Statements): Promise<Omit<PlanReport, 'shard'>> {
  const eachOf: EachOf = async (step, items, work) => {
    const results = [];
    for (const [done, item] of items.entries()) {
      options.onProgress?.({ step, done, total: items.length });
      results.push(await work(item));
    }
    if (items.length > 0) options.onProgress?.({ step, done: items.length, total: items.length });
    return results;
  };
  const preview = await openPreview(db);
  const canCross = await db.transaction(() => canRelax(db));
  const model = await readModel(db, preview);
  const tenant = findTenant(model, options.tenant, options.key);
  const statements = given ?? (await readRecordedStatements(db));
  const named = namedColumns(model, tenant);
  const sampled = await eachOf('sampling columns without a foreign key', named, (one) => sampleColumn(db, one, tenant));
  const choices = choosePlacements(model, tenant, { sampled, canCross });
  const proposal = { model, tenant, choices, canCross };
  const checked = await checkKeys(db, proposal, eachOf);
  const map = proposedMap(choices, checked.crossings);
  const keys = await db.transaction(() => foreignKeys(db, map));
  const indexes = await db.transaction(() => checkedIndexes(db, map));
  const outcomeOf = preview.under(map, keys);

  const sizes = new LargestTenants();
  const sharded = map.tables.filter(({ placement }) => placement.kind === 'sharded');
  await eachOf('measuring tenants', sharded, (entry) => {
    const table = model.tables.get(formatTableName(entry)) ?? tenant.table;
    return sizes.add(db, table, tenantSql(entry, 'c', keys, tenant.keyType));
  });
  return {
    tenant: { table: tenant.table.label, key: tenant.key },
    tables: inOrder(choices, tenant).map(([table, choice]) => ({
      table,
      placed: choice.kind,
      config: fieldsOf(choice, checked.crossings.get(table)),
      reason: choice.reason,
      bytes: model.tables.get(table)?.bytes ?? 0,
    })),
    foreignKeys: keys.map((key) => describeKey(key, choices, checked)),
    uniqueIndexes: indexes.map(describeIndex),
    largestTenants: { isEstimate: sizes.isEstimate, tenants: sizes.largest },
    workload: statements ? await judgeWorkload(statements, outcomeOf, eachOf) : null,
    routersOnly: await proposeRoutersOnly(db),
    warnings: await findWarnings(db, outcomeOf, proposal, map, keys),
  };
}

async function openPreview(db: AdminConnection): Promise<PlanPreview> {
  // A transaction would have pgyard's own search_path.
  const [role] = await db.quickRows<{ path: string[] }>(
    'SELECT pg_catalog.to_json(pg_catalog.current_schemas(true)) AS path',
  );
  const asText = (value: unknown): string | null =>
    value === null || typeof value === 'string' ? value : JSON.stringify(value);
  return PlanPreview.open(async (text, values) => {
    const rows = await db.transaction(() => db.rows<object>(text, values));
    return rows.map((row) => Object.values(row).map(asText));
  }, role?.path ?? []);
}

/** The tenant table, and then the others by kind and name. */
function inOrder(choices: Choices, tenant: Tenant): [string, Choice][] {
  const placeOf = ([label, { kind }]: [string, Choice]): number =>
    label === tenant.table.label ? -1 : ['key', 'parent', 'reference', 'home'].indexOf(kind);
  return [...choices].sort((a, b) => placeOf(a) - placeOf(b) || a[0].localeCompare(b[0], 'en'));
}

function describeIndex({ definition: { entry, name, keys }, drawn }: CheckedIndex): PlannedIndex {
  const columns = keys.map(({ column, sql }) => column ?? sql);
  return { table: formatTableName(entry), name, columns, cost: drawn ? 'drawn' : 'claim' };
}
