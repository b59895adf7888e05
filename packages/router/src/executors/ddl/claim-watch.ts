import { objectTypeOf, unwrap, type DdlPlan } from '@pgyard/planner';
import {
  checkedIndexes,
  installClaimTriggers,
  installedIndexes,
  isUpToDate,
  servesIndex,
  type CheckedIndex,
  type InstalledIndex,
} from '@pgyard/shard-map/internal';
import type { Node } from 'libpg-query';
import { claimRows, dropEverywhere, dropOn, sitesWith } from './claim-rows';
import type { DdlRun } from './ddl-run';
import type { Site } from './site';
import type { TableWatch } from './table-watch';

// DDL that changes values gives the table new files.
const FILES_SQL = `select pg_catalog.array_agg(relfilenode order by oid) from pg_catalog.pg_class
  where oid = pg_catalog.to_regclass($1) or oid in (select relid from pg_catalog.pg_partition_tree(pg_catalog.to_regclass($1)))`;

interface Earlier {
  readonly index: CheckedIndex;
  readonly installed: InstalledIndex | undefined;
  /** Set if the statement changes a column that the index's triggers read. */
  readonly files: string | undefined;
}

/** Keeps the checks of unique indexes across shards in step with a statement that runs on every shard. */
export class ClaimWatch {
  private constructor(
    private readonly run: DdlRun,
    private readonly tables: TableWatch,
    private readonly earlier: readonly Earlier[],
  ) {}

  /** Undefined if the statement concerns no such index. */
  static async begin(run: DdlRun, tables: TableWatch): Promise<ClaimWatch | undefined> {
    const { home, plan } = run;
    if (plan.map.format < 2 || plan.shards.length < 2 || !(tables.isNeeded || hidesItsTables(plan))) return undefined;
    const names = hidesItsTables(plan) ? undefined : tables.affected;
    const installed = await installedIndexes(home.db, names);
    const earlier: Earlier[] = [];
    for (const index of await checkedIndexes(home.db, plan.map, names)) {
      const { table, columns, placement } = index.definition;
      const isInTheWay = [...columns, placement.key].some((column) => tables.removes(table, column));
      const files = isInTheWay ? await home.value(FILES_SQL, [index.tableName]) : undefined;
      earlier.push({ index, installed: installed.find((one) => servesIndex(one, index)), files });
    }
    return new ClaimWatch(run, tables, earlier);
  }

  /** A trigger keeps the columns that it reads from being changed. */
  async clearTheWay(site: Site): Promise<void> {
    for (const { index, files } of this.earlier)
      if (files !== undefined) await dropOn(site, index.definition.table, index.id);
  }

  /** Once the statement has run on every shard. */
  async finish(): Promise<void> {
    const { run, tables } = this;
    const { home, plan } = run;
    const names = hidesItsTables(plan) ? undefined : tables.affected;
    const wanted = await checkedIndexes(home.db, plan.map, names);
    const installed = await installedIndexes(home.db, names);
    for (const one of installed) {
      const isGone = !wanted.some(({ id }) => id === one.id) && this.earlier.some(({ index }) => index.id === one.id);
      if (isGone) await dropEverywhere(run, one);
    }
    for (const index of wanted) {
      const before = this.earlier.find((one) => one.index.id === index.id);
      // One that lacked its triggers before is for "pgyard init", since this statement is not about it.
      if (before && !before.installed && before.files === undefined) continue;
      const isBuilt = before?.installed?.isBuilt === true;
      const isCovered =
        before?.installed && servesIndex(before.installed, index) && !(await this.changedValues(before));
      if (isCovered && installed.some((one) => isUpToDate(one, index, isBuilt))) continue;
      const sites = await sitesWith(run, index.tableName);
      const state = isCovered ? isBuilt : await this.seesEveryRow();
      for (const site of sites) await installClaimTriggers(site.db, index, state);
      if (!isCovered) await claimRows(run, sites, index);
    }
  }

  private async changedValues({ index, files }: Earlier): Promise<boolean> {
    const { home, plan } = this.run;
    if (treesOf(plan).some(renamesLabel)) return index.definition.keys.some(({ equality }) => equality === 'output');
    return files !== undefined && files !== (await home.value(FILES_SQL, [index.tableName]));
  }

  /** A snapshot from before the tables were locked may lack some. Claims then search every shard, until "pgyard init". */
  private async seesEveryRow(): Promise<boolean> {
    const isolation = await this.run.home.value('show transaction_isolation');
    return this.tables.listsNewTable || isolation?.startsWith('read') === true;
  }
}

function treesOf({ tree, block }: DdlPlan): readonly Node[] {
  return block?.trees ?? [tree];
}

/** It may change an index without naming the table. */
function hidesItsTables(plan: DdlPlan): boolean {
  const namesIndex = (tree: Node): boolean =>
    objectTypeOf(tree) === 'OBJECT_INDEX' && ('DropStmt' in tree || 'RenameStmt' in tree || 'AlterTableStmt' in tree);
  return treesOf(plan).some((tree) => namesIndex(tree) || renamesLabel(tree));
}

function renamesLabel(tree: Node): boolean {
  return unwrap(tree, 'AlterEnumStmt')?.oldVal !== undefined;
}
