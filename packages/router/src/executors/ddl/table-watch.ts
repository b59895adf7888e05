import { isDeepStrictEqual } from 'node:util';
import { alterCommands, relationName, unsupported, unwrap } from '@pgyard/planner';
import {
  describeUnplaced,
  followSequences,
  GUARD_TRIGGER,
  keyTypeOfColumn,
  listedTables,
  REFERENCE_TRIGGER,
  unenforceableConstraints,
  unplacedAmong,
  type ListedColumn,
  type ListedTable,
  type UnenforceableConstraint,
} from '@pgyard/shard-map/internal';
import pg from 'pg';
import { alignCopies, renumberRows } from './align-rows';
import { hasRows, withAllRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import { placeRows } from './place-rows';
import { reportConstraints } from './report-constraints';
import { isListed, quoted, type NameResolver } from './resolve-names';
import type { Site, Sites } from './site';
import { keyOf, problemWith, refuseLostKey } from './table-problems';

interface Survey {
  readonly tables: readonly ListedTable[];
  readonly unplaced: readonly ListedTable[];
  readonly constraints: readonly UnenforceableConstraint[];
}

const NOTHING: Survey = { tables: [], unplaced: [], constraints: [] };
const OUR_TRIGGERS_SQL = `
  select pg_catalog.format('drop trigger %I on %s', tgname, tgrelid::pg_catalog.regclass) from pg_catalog.pg_trigger
  where tgrelid = any(array(select pg_catalog.to_regclass(name) from pg_catalog.unnest($1::pg_catalog.text[]) name))
    and tgname in ('${GUARD_TRIGGER}', '${REFERENCE_TRIGGER}') and tgparentid = 0`;
const NAME_SQL = `select pg_catalog.format('%s.%I', relnamespace::pg_catalog.regnamespace, relname) from pg_catalog.pg_class where oid = $1`;

/** Compares the listed tables before and after a statement, so that no DDL leaves a row where it would not be found. */
export class TableWatch {
  /** The statement may reshape a listed table. */
  isNeeded = false;
  private before = NOTHING;
  private after = NOTHING;
  /** Undefined stands for all tables. */
  private names: readonly string[] | undefined;

  constructor(private readonly run: DdlRun) {
    const { reshapes, all } = run.plan.names;
    this.names = reshapes === 'any' ? undefined : all.map(({ name }) => name);
  }

  /** The tables whose triggers may have to change. */
  get affected(): readonly string[] | undefined {
    return this.names && [...this.names, ...[...this.before.tables, ...this.after.tables].map(({ name }) => name)];
  }

  get listsNewTable(): boolean {
    return this.after.tables.some((table) => !this.earlier(table));
  }

  async begin(atHome: NameResolver): Promise<void> {
    const { map, names } = this.run.plan;
    const namesListed = names.all.some((one) => isListed(atHome(one)) || map.tables.some((t) => t.name === one.name));
    this.isNeeded = names.reshapes === 'any' || (names.reshapes === 'named' && namesListed);
    this.before = await this.survey();
    if (!this.names || !this.mayChangePlacement()) return;
    // That also changes the tables below it, and which foreign keys and unique indexes of others cross shards.
    this.names = undefined;
    this.before = await this.survey();
  }

  private mayChangePlacement(): boolean {
    const { tree, block, map } = this.run.plan;
    const trees = block?.trees ?? [tree];
    const sharded = this.before.tables.flatMap(({ placement }) => (placement.kind === 'sharded' ? [placement] : []));
    const isKey = (name: string | undefined): boolean => sharded.some(({ key }) => key === name);
    const hasParent = sharded.some(({ parent }) => parent);
    const renames = trees.some((one) => {
      if ('AlterObjectSchemaStmt' in one) return true;
      const { renameType, subname, newname } = unwrap(one, 'RenameStmt') ?? {};
      if (renameType === 'OBJECT_TABLE') return map.tables.some(({ name }) => name === newname);
      return renameType === 'OBJECT_TABCONSTRAINT' ? hasParent : isKey(subname) || isKey(newname);
    });
    return (
      renames ||
      trees.flatMap(alterCommands).some(({ subtype, name, def }) => {
        const column = unwrap(def, 'ColumnDef');
        const constraints = [def, ...(column?.constraints ?? [])].map((one) => unwrap(one, 'Constraint'));
        const addsKey = constraints.some((one) => one?.contype === 'CONSTR_FOREIGN');
        const drops = subtype === 'AT_DropColumn' || subtype === 'AT_DropConstraint';
        if (hasParent && (drops || subtype === 'AT_ValidateConstraint')) return true;
        if (hasParent && addsKey && this.before.unplaced.length > 0) return true;
        return (drops || column !== undefined) && isKey(name ?? column?.colname);
      })
    );
  }

  /**
   * Our triggers would stop a change of the key's type, and clash with those that a partition gets from its parent. The
   * bounds of our sequences would stop a change to a narrower type.
   */
  async clearTheWay(site: Site): Promise<void> {
    const { home, plan } = this.run;
    const { tree, block } = plan;
    const trees = block?.trees ?? [tree];
    const commands = trees.flatMap(alterCommands);
    const retypes =
      commands.some(({ subtype }) => subtype === 'AT_AlterColumnType') || trees.some((one) => 'AlterSeqStmt' in one);
    if (site !== home && (retypes || block?.dynamic))
      await followSequences(home.db, site.db, plan.map, site.shard, this.affected);
    const attached = commands.flatMap(({ subtype, def }) => {
      const name = subtype === 'AT_AttachPartition' && def && 'PartitionCmd' in def && def.PartitionCmd.name;
      return name ? [quoted(relationName(name))] : [];
    });
    const rekeyed = this.before.tables.filter(
      (table) =>
        table.placement.kind === 'sharded' &&
        this.alters(table, table.placement.key, ['AT_AlterColumnType', 'AT_DropColumn']),
    );
    const tables = [...attached, ...rekeyed.map(({ sql }) => sql)];
    if (tables.length === 0) return;
    for (const [sql] of await site.rows(OUR_TRIGGERS_SQL, [tables])) await site.rows(sql ?? '');
  }

  /** Once the statement has run on the home shard. */
  async checkDefinitions(): Promise<void> {
    const { before, run } = this;
    this.after = await this.survey();
    for (const table of this.after.tables) {
      const problem = problemWith(table, this.after.tables, run.plan.map);
      const earlier = this.earlier(table);
      if (problem && !(earlier && problemWith(earlier, before.tables, run.plan.map))) throw problem;
    }
    for (const table of this.after.unplaced.filter((one) => !this.wasUnplaced(one)))
      run.home.lease.notice({ name: 'notice', severity: 'NOTICE', code: '00000', message: describeUnplaced(table) });
    // Changing a column's type makes its constraints anew, and renaming keeps their OIDs.
    const isNew = ({ oid, table, name }: UnenforceableConstraint): boolean =>
      !before.constraints.some((old) => old.oid === oid || (old.table === table && old.name === name));
    reportConstraints(run, this.after.constraints.filter(isNew));
  }

  /** Once it has run on all of `others` too. */
  async checkRows(others: readonly Site[]): Promise<void> {
    const { home } = this.run;
    const sites = [home, ...others];
    for (const table of this.before.tables) {
      if (this.after.tables.some(({ oid }) => oid === table.oid)) continue;
      const renamed = await home.value(NAME_SQL, [table.oid]);
      if (renamed !== undefined) await refuseRows(sites, renamed);
    }
    for (const table of this.after.tables) {
      const earlier = this.earlier(table);
      if (earlier && isDeepStrictEqual(earlier.placement, table.placement))
        await this.checkColumns(table, earlier, others);
      else await refuseRows(!earlier && this.mayWaitAtHome(table) ? others : sites, table.sql);
    }
  }

  /** Once the foreign keys that place tables count as validated. */
  async placeRows(others: readonly Site[]): Promise<void> {
    const { home, plan } = this.run;
    const placed = this.after.tables.filter(
      ({ placement, lineage }) => placement.kind === 'sharded' && lineage.length === 1,
    );
    const arrived = placed.filter((table) => this.isArriving(table));
    const isBelow = (table: ListedTable): boolean => {
      const { parent } = table.placement.kind === 'sharded' ? table.placement : {};
      const above =
        parent && placed.find(({ placement }) => placement === plan.map.placementOf(parent.schema, parent.name));
      return above !== undefined && (arrived.includes(above) || isBelow(above));
    };
    const tables = placed.filter((table) => arrived.includes(table) || isBelow(table));
    const unplaced = await unplacedAmong(home.db, plan.map, tables);
    await placeRows(
      this.run,
      [home, ...others],
      tables.filter((table) => !unplaced.includes(table)),
    );
  }

  /** Its rows were not placed by the key that it may have now. */
  private isArriving(table: ListedTable): boolean {
    const earlier = this.earlier(table);
    if (!earlier) return !this.run.plan.names.creates || this.run.plan.block !== undefined;
    return this.wasUnplaced(table) || keyOf(table)?.number !== keyOf(earlier)?.number;
  }

  private wasUnplaced({ oid }: ListedTable): boolean {
    return this.before.unplaced.some((table) => table.oid === oid);
  }

  /** Whether a table that gets a listed name may bring rows. Reads must look on the home shard for those without a key. */
  private mayWaitAtHome({ placement, lineage }: ListedTable): boolean {
    const { map } = this.run.plan;
    return placement.kind === 'sharded' && lineage.length === 1 && map.ownersOf(placement).includes(map.home);
  }

  private async checkColumns(table: ListedTable, earlier: ListedTable, others: readonly Site[]): Promise<void> {
    const { home, plan } = this.run;
    const { placement } = table;
    const old = ({ number }: ListedColumn): ListedColumn | undefined =>
      earlier.columns.find((c) => c.number === number);
    const isRetyped = (column: ListedColumn): boolean =>
      old(column) !== undefined &&
      (old(column)?.typeSql !== column.typeSql || this.alters(table, column.name, ['AT_AlterColumnType']));
    const filled = table.columns.filter((column) => !old(column) && column.computed && !column.inherited);
    const sites: Sites = [home, ...others];
    if (placement.kind !== 'sharded') {
      const changed = [...filled, ...table.columns.filter((column) => isRetyped(column) && !column.inherited)];
      if (changed.length > 0) await withAllRows(sites, table.sql, () => alignCopies(sites, table, changed));
      return;
    }
    for (const column of filled) await withAllRows(sites, table.sql, () => renumberRows(sites, table, column));
    const key = keyOf(table);
    const type = keyTypeOfColumn(key);
    if (!type && !placement.parent && !this.wasUnplaced(table)) await refuseLostKey(sites, table, placement.key);
    if (!key || !type || this.isArriving(table) || !isRetyped(key)) return;
    for (const site of sites) {
      const owned = plan.map.ownershipSql(placement, type, site.shard, pg.escapeIdentifier(key.name));
      if (!(await hasRows(site, table.sql, `not ${owned}`))) continue;
      throw unsupported(
        `this change of the shard key "${key.name}" would leave rows of "${table.name}" on shard "${site.shard}", which would not own them.`,
        'list a new table with the new key, and fill it with INSERT … SELECT.',
      );
    }
  }

  /** Whether the statement retypes or drops that column of a table, or of one that the table inherits from. */
  removes(name: string, column: string): boolean {
    const subtypes = ['AT_AlterColumnType', 'AT_DropColumn', 'AT_SetExpression'];
    return this.before.tables.some((table) => table.name === name && this.alters(table, column, subtypes));
  }

  private alters({ lineage }: ListedTable, column: string, subtypes: readonly string[]): boolean {
    const { tree, block } = this.run.plan;
    const names = this.before.tables.filter(({ oid }) => lineage.includes(oid)).map(({ name }) => name);
    return (block?.trees ?? [tree])
      .filter((one) => 'AlterTableStmt' in one && names.includes(one.AlterTableStmt.relation?.relname ?? ''))
      .flatMap(alterCommands)
      .some(({ subtype = '', name }) => name === column && subtypes.includes(subtype));
  }

  private earlier({ oid }: ListedTable): ListedTable | undefined {
    return this.before.tables.find((table) => table.oid === oid);
  }

  private async survey(): Promise<Survey> {
    if (!this.isNeeded) return NOTHING;
    const { home, plan } = this.run;
    const tables = await listedTables(home.db, plan.map, this.names);
    return {
      tables,
      unplaced: await unplacedAmong(home.db, plan.map, tables),
      constraints: await unenforceableConstraints(home.db, plan.map, this.names),
    };
  }
}

async function refuseRows(sites: readonly Site[], table: string): Promise<void> {
  for (const site of sites) {
    if ((await site.value('select pg_catalog.to_regclass($1)', [table])) === undefined) continue;
    if (!(await hasRows(site, table))) continue;
    throw unsupported(
      `this statement would change how ${table} is placed, and its rows on shard "${site.shard}" would not follow.`,
      'list both names alike in pgyard.json and run "pgyard init" first, or copy the rows to a new table with INSERT … SELECT.',
    );
  }
}
