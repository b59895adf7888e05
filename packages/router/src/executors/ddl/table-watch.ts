import { isDeepStrictEqual } from 'node:util';
import { YardError } from '@pgyard/errors';
import { alterCommands, relationName, unsupported } from '@pgyard/planner';
import type { ShardMap } from '@pgyard/shard-map';
import {
  followSequences,
  GUARD_TRIGGER,
  keyTypeOfColumn,
  listedTables,
  needsFormat2,
  REFERENCE_TRIGGER,
  unenforceableConstraints,
  type ListedColumn,
  type ListedTable,
  type UnenforceableConstraint,
} from '@pgyard/shard-map/internal';
import pg from 'pg';
import { alignCopies, renumberRows } from './align-rows';
import { hasRows, withAllRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import { reportConstraints } from './report-constraints';
import { isListed, quoted, type NameResolver } from './resolve-names';
import type { Site, Sites } from './site';

interface Survey {
  readonly tables: readonly ListedTable[];
  readonly constraints: readonly UnenforceableConstraint[];
}

const NOTHING: Survey = { tables: [], constraints: [] };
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
  private readonly names: readonly string[] | undefined;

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
      else await refuseRows(sites, table.sql);
    }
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
    const key = table.columns.find(({ name }) => name === placement.key);
    const type = keyTypeOfColumn(key);
    if (!key || !type || (old(key)?.name === key.name && !isRetyped(key))) return;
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
    return {
      tables: await listedTables(home.db, plan.map, this.names),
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

function problemWith(table: ListedTable, all: readonly ListedTable[], map: ShardMap): YardError | undefined {
  const { name, placement, oid } = table;
  if (!table.isTable) {
    const hint = 'give it another name, or take it out of pgyard.json and run "pgyard init".';
    return new YardError('PGYARD_TABLE_UNSUPPORTED', `"${name}" is listed in the map, so it must be a table.`, hint);
  }
  if (table.hasUnlistedParent || all.some((one) => one.oid === oid && !isDeepStrictEqual(one.placement, placement))) {
    const message = `"${name}" would be part of a table that is placed differently.`;
    return new YardError('PGYARD_TABLE_UNSUPPORTED', message, 'list the parent table, with the same key.');
  }
  if (placement.kind !== 'sharded' || placement.parent) return undefined;
  const column = table.columns.find((candidate) => candidate.name === placement.key);
  if (!column) {
    const hint = 'keep that column in the table, or change the key in pgyard.json and run "pgyard init".';
    return new YardError(
      'PGYARD_KEY_COLUMN',
      `"${name}" would have no column "${placement.key}", its shard key.`,
      hint,
    );
  }
  const type = keyTypeOfColumn(column);
  if (type && needsFormat2(type) && map.format < 2) {
    return new YardError(
      'PGYARD_KEY_TYPE',
      `the column "${column.name}" of "${name}", of type ${column.typeSql}, cannot be a shard key in catalog format ${map.format}.`,
      'update every router, then run "pgyard upgrade".',
    );
  }
  const wanted = map.document.distributions.find((one) => one.name === placement.distribution)?.keyType;
  if (type && column.deterministic && !column.generated && (wanted ?? type) === type) return undefined;
  return new YardError(
    'PGYARD_KEY_TYPE',
    `the column "${column.name}" of "${name}", of type ${column.typeSql}, cannot be its shard key.`,
    `use ${wanted ? `the type of its distribution, ${wanted}` : 'smallint, integer, bigint, text, varchar, citext, uuid, date, timestamp or timestamptz'}, not generated and with a deterministic collation.`,
  );
}
