import { YardError } from '@pgyard/errors';
import { unsupported } from '@pgyard/planner';
import type { ShardedPlacement } from '@pgyard/shard-map';
import {
  canRelax,
  foreignKeys,
  keyTypeOfColumn,
  matchSql,
  moveUnderWay,
  parentPath,
  type ForeignKey,
  type ListedTable,
} from '@pgyard/shard-map/internal';
import pg from 'pg';
import { hasRows, withAllRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import { moveRows } from './move-rows';
import type { Site, Sites } from './site';
import { requireParents } from './validate-key';

const ENFORCE_SQL = `select pgyard.enforce_foreign_key(oid, $3) from pg_catalog.pg_constraint
  where conrelid = pg_catalog.to_regclass($1) and conname = $2`;
const COPY_THEM = 'copy the rows to another table, empty this one, and insert them again after this statement.';

/** Sends the rows of tables that a statement has just placed to their shards. They have waited on the home shard. */
export async function placeRows(run: DdlRun, sites: Sites, tables: readonly ListedTable[]): Promise<void> {
  const { home, plan } = run;
  const { map } = plan;
  if (tables.length === 0 || map.shards.length < 2) return;
  const keys = await foreignKeys(home.db, map);
  const pathOf = (table: ListedTable): readonly ForeignKey[] =>
    parentPath(
      keys,
      map.tables.find(({ placement }) => placement === table.placement),
    )?.keys ?? [];
  const suspended = new Set<ForeignKey>();
  for (const table of [...tables].sort((a, b) => pathOf(a).length - pathOf(b).length)) {
    const [placing] = pathOf(table);
    const belongs = placing ? withParent(placing, home) : byKey(run, table);
    await withAllRows(sites, table.sql, () =>
      withAllRows(sites, placing?.parent.sql ?? table.sql, async () => {
        const sources: Site[] = [];
        for (const site of sites) if (await hasRows(site, table.sql, `not ${belongs(site)}`)) sources.push(site);
        if (sources.length === 0) return;
        if (map.document.move) throw moveUnderWay(`the rows of "${table.name}" cannot be placed`);
        if (map.format < 2)
          throw cannotMove(table, 'the catalog is in format 1', `run "pgyard upgrade", or ${COPY_THEM}`);
        for (const site of sites) await site.repeat(`lock table ${table.sql} in access exclusive mode`);
        if (placing) await requireParents(run, sites, placing);
        for (const key of await keysInTheWay(sites, table, keys)) suspended.add(key);
        await enforce(sites, suspended, false);
        await moveRows(sites, sources, table, belongs);
      }),
    );
    if (!placing) await checkUnseenRows(home, table, belongs(home));
  }
  await enforce(sites, suspended, true);
  for (const key of suspended) if (key.kind !== 'crossing' && key.isValidated) await refuseParted(sites, key);
}

/** Gives SQL that is true for the rows `c` that belong on a shard. */
type Belongs = (site: Site) => string;

/** A row whose key is still NULL stays on the home shard until an UPDATE gives it one. */
function byKey({ plan: { map } }: DdlRun, table: ListedTable): Belongs {
  const placement = table.placement as ShardedPlacement;
  const type = keyTypeOfColumn(table.columns.find(({ name }) => name === placement.key)) ?? 'text';
  const isHomeRead = map.ownersOf(placement).includes(map.home);
  const waiting: ShardedPlacement = isHomeRead ? { ...placement, nulls: 'home' } : placement;
  return ({ shard }) => map.ownershipSql(waiting, type, shard, pg.escapeIdentifier(placement.key));
}

function withParent(key: ForeignKey, home: Site): Belongs {
  return (site) => `(${hasParentSql(key)}${site === home ? ` or ${lacksValueSql(key)}` : ''})`;
}

function hasParentSql(key: ForeignKey): string {
  return `exists (select from ${key.parent.rows} p where ${matchSql(key, 'c', key.child.columns)})`;
}

function lacksValueSql({ child }: ForeignKey): string {
  return `pg_catalog.num_nulls(${child.columns.map((name) => `c.${pg.escapeIdentifier(name)}`).join(', ')}) > 0`;
}

/** The servers would take a row that leaves for one that is deleted, and run these keys' actions. */
async function keysInTheWay(sites: Sites, table: ListedTable, all: readonly ForeignKey[]): Promise<ForeignKey[]> {
  const keys = all.filter(({ isRelaxed, child, parent }) => !isRelaxed && [child, parent].some(isIn(table)));
  if (keys.length === 0 || (await canRelax(sites[0].db))) return keys;
  for (const { name, child } of keys.filter(({ parent }) => isIn(table)(parent))) {
    for (const site of sites) {
      if (!(await hasRows(site, child.sql))) continue;
      const why = `the foreign key "${name}" points at them, and the owner of schema pgyard is not a superuser`;
      throw cannotMove(table, why, 'drop that foreign key first, and add it again afterwards.');
    }
  }
  return [];
}

function isIn({ oid, placement }: ListedTable): (end: ForeignKey['child']) => boolean {
  // A key may be on one of its partitions.
  return (end) => end.oid === oid || end.entry?.placement === placement;
}

async function enforce(sites: Sites, keys: ReadonlySet<ForeignKey>, isEnforced: boolean): Promise<void> {
  for (const site of sites)
    for (const { child, name } of keys) await site.rows(ENFORCE_SQL, [child.sql, name, isEnforced]);
}

async function refuseParted(sites: Sites, key: ForeignKey): Promise<void> {
  const { name, child, parent } = key;
  const isParted = `not ${lacksValueSql(key)} and not ${hasParentSql(key)}`;
  for (const site of sites) {
    if (!(await withAllRows([site], parent.sql, () => hasRows(site, child.sql, isParted)))) continue;
    throw new YardError(
      'PGYARD_DANGLING_ROWS',
      `this statement would leave rows of ${child.sql} on shard "${site.shard}" that point to rows of ${parent.sql} on others.`,
      `list "${name}" under "crossing" for that table in pgyard.json, and run "pgyard init".`,
    );
  }
}

/** A snapshot from before the table was locked may lack rows. Validating a constraint sees them all. */
async function checkUnseenRows(home: Site, { sql }: ListedTable, belongs: string): Promise<void> {
  if ((await home.value('show transaction_isolation'))?.startsWith('read')) return;
  await home.repeat(`alter table ${sql} add constraint pgyard_rows_newer_than_snapshot check (${belongs})`);
  await home.repeat(`alter table ${sql} drop constraint pgyard_rows_newer_than_snapshot`);
}

function cannotMove({ name }: ListedTable, why: string, wayOut: string): YardError {
  return unsupported(`this statement places "${name}", and its rows cannot go to their shards: ${why}.`, wayOut);
}
