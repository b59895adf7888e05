import { formatBytes, type PlannedTable, type PlanReport } from '@pgyard/admin';

import { table } from './output';
import { formatCount } from './units';

const LONGEST_SQL = 200;

/** The report for people. */
export function planLines(report: PlanReport): string[] {
  return [
    placements(report),
    localKeys(report),
    crossingKeys(report),
    uniqueIndexes(report),
    largestTenants(report),
    workload(report),
  ]
    .flat()
    .slice(1);
}

/** Nothing, if there are no rows. */
function section(title: string, rows: readonly (readonly string[])[]): string[] {
  return rows.length === 0 ? [] : ['', title, ...table(rows.map((row) => ['', ...row]))];
}

function placements({ tables, tenant }: PlanReport): string[] {
  const rowsOf = (...kinds: PlannedTable['placed'][]): string[][] =>
    tables
      .filter(({ placed }) => kinds.includes(placed))
      .map((one) => [one.table, formatBytes(one.bytes), describePlanned(one)]);
  return [
    ...section(`Sharded by ${tenant.table}:`, rowsOf('key', 'parent')),
    ...section('Copied to every shard:', rowsOf('reference')),
    ...section('Staying on the home shard:', rowsOf('home')),
  ];
}

export function describePlanned({ config, reason }: PlannedTable): string {
  if (config?.key !== undefined) return `by ${config.key}${config.nulls ? ', or at home if that is NULL' : ''}`;
  return config?.parent === undefined ? reason : `with its row of ${config.parent}`;
}

function keyRows({ foreignKeys }: PlanReport, wanted: 'local' | 'crossing'): string[][] {
  const rows = foreignKeys
    .filter(({ kind }) => kind === wanted)
    .map((key) => [`${key.table} (${key.columns.join(', ')}) -> ${key.references}`, key.reason ?? '']);
  // Partitions repeat their keys.
  return [...new Map(rows.map((row) => [row.join('\n'), row])).values()];
}

function localKeys(report: PlanReport): string[] {
  return section('Foreign keys by id that stay within a tenant, at no cost:', keyRows(report, 'local'));
}

function crossingKeys(report: PlanReport): string[] {
  const title =
    'Foreign keys that cross shards. Writing one takes about 5 round trips and a two-phase commit, and deleting\n' +
    'a row that it could point to asks every shard:';
  return section(title, keyRows(report, 'crossing'));
}

function uniqueIndexes(report: PlanReport): string[] {
  const costs = {
    claim: 'each new value first stores a claim on one shard',
    drawn: 'free if its sequence gives the id; an id that you supply is looked for on every shard',
  };
  const rows = report.uniqueIndexes.map((index) => [`${index.table} (${index.columns.join(', ')})`, costs[index.cost]]);
  return section('Unique constraints that are checked across shards:', rows);
}

function largestTenants({ largestTenants: { isEstimate, tenants } }: PlanReport): string[] {
  const rows = tenants.map(({ key, rows: count, bytes, share }) => {
    return [key ?? '(no tenant)', `${formatCount(count)} rows`, formatBytes(bytes), percent(share)];
  });
  return section(`The largest tenants${isEstimate ? ', estimated from samples' : ''}:`, rows);
}

function workload({ workload: found }: PlanReport): string[] {
  if (!found) return ['', 'To see where your statements would go, install pg_stat_statements or give --statements.'];
  const { source, calls, unreadable, statements } = found;
  const leftOut = unreadable > 0 ? [`Left out: ${callsText(unreadable)} with wrong syntax or unknown names.`] : [];
  if (calls === 0) return ['', `${source} has no query of this database's tables.`, ...leftOut];
  const shares = section(`Of ${callsText(calls)} in ${source}:`, [
    [percent(found.oneShard / calls), 'would go to one shard'],
    [percent(found.byId / calls), 'name a row by id: one shard if the pool has seen the row, and otherwise all'],
    [percent(found.several / calls), 'would go to several shards'],
    [percent(found.refused / calls), 'would be refused'],
  ]);
  const shown = statements.flatMap(({ outcome, calls: count, sql, reason }) => [
    `  ${sql.length > LONGEST_SQL ? `${sql.slice(0, LONGEST_SQL)} …` : sql}`,
    `    ${callsText(count)}, ${outcome === 'several' ? 'several shards' : 'refused'}: ${reason}`,
  ]);
  return [
    ...shares,
    ...leftOut,
    ...(shown.length > 0 ? ['', 'The most frequent of the last two kinds:', ...shown] : []),
  ];
}

function callsText(count: number): string {
  return `${formatCount(count)} ${count === 1 ? 'call' : 'calls'}`;
}

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}
