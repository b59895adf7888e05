import { YardError } from '@pgyard/errors';
import { alterCommands, objectTypeOf, relationName, sqlOf, strings, unwrap, type DdlPlan } from '@pgyard/planner';
import type { TableDefinition } from '@pgyard/shard-map';
import {
  canRelax,
  crossingChanges,
  foreignKeyKind,
  foreignKeys,
  leadingToParent,
  namesForeignKey,
  type ForeignKey,
  type ForeignKeyKind,
} from '@pgyard/shard-map/internal';
import type { Constraint, RangeVar } from 'libpg-query';
import pg from 'pg';
import { hasRows } from './all-rows';
import type { DdlRun } from './ddl-run';
import { quoted, type NameResolver } from './resolve-names';
import type { Site } from './site';
import type { TableWatch } from './table-watch';
import { refuseParentsElsewhere, requireParents } from './validate-key';

const MARK_SQL = `select pgyard.mark_foreign_key(oid, $3) from pg_catalog.pg_constraint
  where conrelid = pg_catalog.to_regclass($1) and conname = $2`;
const IS_PARTITIONED_SQL = `select relkind = 'p' from pg_catalog.pg_class where oid = $1`;

/**
 * Keeps the foreign keys that cross shards in step with a statement that runs on every shard. The servers are kept from
 * validating those, and the router does it instead.
 */
export class ForeignKeyWatch {
  /** The statement with NOT VALID after each such key that it adds, if it adds any. */
  sql: string | undefined;
  /** Undefined if the statement can neither add nor validate a key of a table that has rows. */
  private before: readonly ForeignKey[] | undefined;
  /** Those that the statement validates, by name or by a change of their columns' types. */
  private revalidated: { readonly key: ForeignKey; readonly isNamed: boolean }[] = [];
  private added: Constraint[] = [];
  /** The new key that places its table, while it counts as validated without having been. */
  private assumed: ForeignKey | undefined;

  private constructor(
    private readonly run: DdlRun,
    private readonly tables: TableWatch,
  ) {}

  /** Undefined if the statement concerns no such key. */
  static async begin(run: DdlRun, tables: TableWatch, atHome: NameResolver): Promise<ForeignKeyWatch | undefined> {
    const { map, names, tree } = run.plan;
    if (map.format < 2 || map.shards.length < 2) return undefined;
    if (names.reshapes === 'none' && objectTypeOf(tree) !== 'OBJECT_TABLE') return undefined;
    const watch = new ForeignKeyWatch(run, tables);
    const table = unwrap(tree, 'AlterTableStmt')?.relation;
    const oid = table && atHome(relationName(table))?.oid;
    if (oid !== undefined || 'DoStmt' in tree) watch.before = await foreignKeys(run.home.db, map);
    if (table && oid !== undefined) await watch.survey(table, oid, atHome);
    return watch;
  }

  /** A server passes over a key that it takes to be valid already, and makes one anew as valid as it was. */
  async clearTheWay(site: Site): Promise<void> {
    for (const { key, isNamed } of this.revalidated) await site.rows(MARK_SQL, [key.child.sql, key.name, isNamed]);
  }

  /** A key that places its table can be validated only after the rows have gone to their parents, which takes a valid key. */
  async assumePlacing(sites: readonly Site[]): Promise<void> {
    if (this.added.length === 0) return;
    const after = await foreignKeys(this.run.home.db, this.run.plan.map);
    this.assumed = after.find((key) => {
      const leading = key.child.entry ? leadingToParent(key.child.entry, after) : [];
      return leading.length === 1 && leading[0] === key && this.isPostponed(key);
    });
    if (this.assumed)
      for (const site of sites) await site.rows(MARK_SQL, [this.assumed.child.sql, this.assumed.name, true]);
  }

  /** Once the statement has run on these shards. */
  async finish(sites: readonly Site[]): Promise<void> {
    const { home, plan } = this.run;
    const after = this.before ? await foreignKeys(home.db, plan.map) : [];
    for (const key of after.filter((one) => this.isNew(one))) {
      const placing = this.before?.find(({ kind, child }) => kind === 'parent' && child.oid === key.child.oid);
      if (placing && isRival(key, placing, after)) throw secondParentKey(key, placing);
      if (key.kind === 'local' && !key.isValidated) await refuseParentsElsewhere(this.run, sites, key);
    }
    for (const key of after.filter((one) => one.oid === this.assumed?.oid || this.isPostponed(one))) {
      if (key.oid === this.assumed?.oid)
        for (const site of sites) await site.rows(MARK_SQL, [key.child.sql, key.name, false]);
      if (key.kind !== 'crossing') {
        const sql = `alter table ${key.child.sql} validate constraint ${pg.escapeIdentifier(key.name)}`;
        for (const site of sites) await site.repeat(sql);
        continue;
      }
      await requireParents(this.run, sites, key);
      for (const site of sites) await site.rows(MARK_SQL, [key.child.sql, key.name, true]);
    }
    for (const site of sites) await this.follow(site, sites.length === plan.shards.length);
  }

  private async survey(table: RangeVar, oid: number, atHome: NameResolver): Promise<void> {
    const { home, plan } = this.run;
    const tree = structuredClone(plan.tree);
    const commands = alterCommands(tree);
    const subjects = (subtype: string): (string | undefined)[] =>
      commands.filter((command) => command.subtype === subtype).map(({ name }) => name);
    const [validated, retyped] = [subjects('AT_ValidateConstraint'), subjects('AT_AlterColumnType')];
    const adding = commands.flatMap(({ def }) => unwrap(def, 'Constraint') ?? []);
    const added: Constraint[] = [];
    for (const key of adding.filter(({ contype }) => contype === 'CONSTR_FOREIGN')) {
      const kind = likelyKind(key, table, plan, atHome);
      const hasWaitingRows = kind === 'parent' && (await hasRows(home, quoted(relationName(table))));
      if (kind === 'crossing' || kind === 'local' || hasWaitingRows) added.push(key);
    }
    if (validated.length + retyped.length + added.length === 0) return;

    this.revalidated = (this.before ?? []).flatMap((key) => {
      const isNamed = !key.isValidated && key.child.oid === oid && validated.includes(key.name);
      const isRetyped = [key.child, key.parent].some(
        (end) => end.oid === oid && end.columns.some((name) => retyped.includes(name)),
      );
      return key.isRelaxed && (isNamed || (isRetyped && key.isValidated && !key.child.isPartitioned))
        ? [{ key, isNamed }]
        : [];
    });
    // Before version 18 a partitioned table takes no key that is NOT VALID.
    if ((await home.value(IS_PARTITIONED_SQL, [oid])) === 't' || !(await canRelax(home.db))) return;
    this.added = added.filter(({ skip_validation: isSkipped }) => !isSkipped);
    for (const constraint of this.added) {
      constraint.skip_validation = true;
      delete constraint.initially_valid;
    }
    if (this.added.length > 0) this.sql = sqlOf(tree);
  }

  private isPostponed(key: ForeignKey): boolean {
    if (this.revalidated.some((one) => one.key.child.oid === key.child.oid && one.key.name === key.name)) return true;
    const isThis = ({ conname = key.name, fk_attrs: columns }: Constraint): boolean =>
      conname === key.name && strings(columns).join('\0') === key.child.columns.join('\0');
    return !key.isValidated && this.isNew(key) && this.added.some(isThis);
  }

  private isNew(key: ForeignKey): boolean {
    return this.before?.every(({ oid }) => oid !== key.oid) ?? false;
  }

  /** Leaves to the routers the keys of the statement's tables that cross now, and takes back those that do not. */
  private async follow({ db, shard }: Site, isEverywhere: boolean): Promise<void> {
    const { affected } = this.tables;
    for (const change of await crossingChanges(db, this.run.plan.map, shard)) {
      const { kind, key } = change;
      const isConcerned = !key || !affected || affected.includes(key.child.name) || affected.includes(key.parent.name);
      if (key?.parent.entry && !key.isRelaxed && kind === 'relax' && isConcerned && !isEverywhere)
        throw notEverywhere(key);
      // The statement has been refused, or warned of, if a key cannot be relaxed.
      if (kind !== 'relax' || (isConcerned && (await canRelax(db)))) await change.apply(db);
    }
  }
}

/** It errs towards `local` and `crossing`, since the catalogs do not have the key yet. */
function likelyKind(key: Constraint, table: RangeVar, { map }: DdlPlan, atHome: NameResolver): ForeignKeyKind {
  const entryOf = (range: RangeVar): TableDefinition | undefined =>
    map.tables.find(({ placement }) => placement === atHome(relationName(range))?.placement);
  const child = { entry: entryOf(table), columns: strings(key.fk_attrs), keyType: undefined };
  const parent = { entry: entryOf(key.pktable ?? {}), columns: strings(key.pk_attrs), keyType: undefined };
  const { conname = '' } = key;
  const wanted = child.entry?.placement.kind === 'sharded' ? child.entry.placement.parent : undefined;
  const places =
    wanted !== undefined &&
    map.entryOf(wanted.schema, wanted.name) === parent.entry &&
    (wanted.via === undefined || namesForeignKey(wanted.via, conname, child.columns));
  return foreignKeyKind(conname, child, parent, places);
}

/** Whether a new key leaves it open which one places the table. One on the same columns is about to replace the old. */
function isRival(key: ForeignKey, placing: ForeignKey, after: readonly ForeignKey[]): boolean {
  const isOusted = after.some(({ oid, kind }) => oid === placing.oid && kind !== 'parent');
  return (
    isOusted &&
    key.parent.oid === placing.parent.oid &&
    key.child.columns.join('\0') !== placing.child.columns.join('\0')
  );
}

function secondParentKey({ child, parent }: ForeignKey, placing: ForeignKey): YardError {
  return new YardError(
    'PGYARD_KEY_COLUMN',
    `"${child.name}" would have two foreign keys to its parent "${parent.name}", and the config does not say which places its rows.`,
    `give that table "via": "${placing.name}" in pgyard.json, and run "pgyard init" first.`,
  );
}

/** A shard without the key would not tell of the parents that it deletes. */
function notEverywhere({ name, child }: ForeignKey): YardError {
  return new YardError(
    'PGYARD_CONSTRAINT_UNENFORCEABLE',
    `the foreign key "${name}" crosses shards, but some shards lack "${child.name}" or something that it needs.`,
    'create that on every shard first, with the route { shard }.',
  );
}
