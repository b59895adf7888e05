import { escapeIdentifier, escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import { isCitextSql } from '../keys/citext-key';
import { keyTypeOfColumn, type ColumnType } from '../keys/key';
import { keyTextSql, ownsSql } from '../keys/key-sql';
import type { Placement, ShardedPlacement, ShardName, TableDefinition } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from './catalog-path';
import { foreignKeys, type ForeignKey } from './foreign-keys';
import { GUARD_TRIGGER } from './guard-sql';
import { columnTexts, hexOfArguments, oldAndNewSql } from './trigger-arguments';

// Like the guard, it must fire before the triggers of foreign keys.
export const REFERENCE_TRIGGER = 'PGYARD_reference';

interface Trigger {
  readonly name: string;
  readonly hexArguments: string;
  readonly isBefore: boolean;
  readonly definition: string;
}

/** What a sharded table has to do with others. */
interface Family {
  /** The foreign key that places its rows. */
  readonly placing: ForeignKey | undefined;
  readonly hasChildren: boolean;
}

interface Table {
  readonly sql: string;
  /** The table itself, then those that it inherits from. */
  readonly lineage: readonly (readonly [schema: string, name: string])[];
  readonly baseTypes: Readonly<Record<string, ColumnType>> | null;
  readonly isOwner: boolean;
  /** Our trigger, if it has one. */
  readonly trigger: readonly [name: string, hexArguments: string, enabled: boolean, isBefore: boolean] | null;
  readonly enabledTriggers: readonly string[];
}

// A partition gets the row triggers of its parent by itself.
const TABLES_SQL = `
  SELECT json_build_object(
    'sql', format('%I.%I', n.nspname, c.relname),
    'lineage', ARRAY(
      WITH RECURSIVE up(oid, depth) AS (
        SELECT c.oid, 0 UNION ALL SELECT inhparent, depth + 1 FROM up JOIN pg_inherits ON inhrelid = up.oid)
      SELECT json_build_array(pn.nspname, p.relname)
      FROM up JOIN pg_class p USING (oid) JOIN pg_namespace pn ON pn.oid = p.relnamespace ORDER BY depth),
    'baseTypes', (
      WITH RECURSIVE chain(name, oid) AS (
        SELECT attname, atttypid FROM pg_attribute WHERE attrelid = c.oid AND attname = ANY ($1) AND NOT attisdropped
        UNION ALL SELECT name, typbasetype FROM chain JOIN pg_type USING (oid) WHERE typbasetype <> 0)
      SELECT json_object_agg(name, json_build_object('baseTypeOid', oid::int8, 'isCitext', ${isCitextSql('chain.oid')}))
      FROM chain JOIN pg_type USING (oid) WHERE typbasetype = 0),
    'isOwner', pg_has_role(c.relowner, 'USAGE') AND has_schema_privilege(n.oid, 'USAGE'),
    'trigger', (SELECT json_build_array(tgname, encode(tgargs, 'hex'), tgenabled IN ('O', 'A'), tgtype & 2 = 2) FROM pg_trigger
      WHERE tgrelid = c.oid AND tgname IN ('${GUARD_TRIGGER}', '${REFERENCE_TRIGGER}') LIMIT 1),
    'enabledTriggers', ARRAY(SELECT tgname FROM pg_trigger
      WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled <> 'D' AND tgname NOT LIKE 'PGYARD\\_%')
  )::text AS found
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p') AND NOT c.relispartition AND c.relpersistence <> 't' AND c.oid >= 16384
    AND n.nspname NOT IN ('pgyard', 'information_schema') AND ($2::name[] IS NULL OR c.relname = ANY ($2))
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')`;

// Planning a query runs the functions in a table's indexes, policies and the like, which are its owner's code.
const CONTENTS_SQL = `
  WITH RECURSIVE tree(oid) AS (SELECT $1::regclass::oid UNION SELECT inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid)
  SELECT json_build_object(
    'hasPages', bool_or(pg_relation_size(oid) > 0 OR relkind = 'f'),
    'hasCode', bool_or(relrowsecurity OR relkind = 'f' OR relchecks > 0 AND oid <> $1::regclass
      OR EXISTS (SELECT FROM pg_index WHERE indrelid = oid AND (indexprs IS NOT NULL OR indpred IS NOT NULL))
      OR EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = oid AND partexprs IS NOT NULL)
      OR EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = tree.oid))
  )::text AS found FROM tree JOIN pg_class USING (oid)`;

/**
 * Gives each table the trigger that its placement calls for, and resolves to the tables that need a change which this
 * role may not make. It locks only the tables that it changes. `names` limits it to the tables of those names.
 */
export async function installTriggers(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  names?: readonly string[],
): Promise<string[]> {
  const notOwned: string[] = [];
  for (const { table, statements } of await changesNeeded(db, map, shard, names)) {
    if (table.isOwner) await db.query(statements.join(';\n'));
    else notOwned.push(table.sql);
  }
  return notOwned;
}

/** The tables whose triggers are not as `installTriggers` would leave them. */
export async function tablesWithWrongTriggers(db: Queryable, map: ShardMap, shard: ShardName): Promise<string[]> {
  return (await changesNeeded(db, map, shard)).map(({ table }) => table.sql);
}

async function changesNeeded(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  names?: readonly string[],
): Promise<{ table: Table; statements: string[] }[]> {
  const keys = map.tables.flatMap(({ placement }) => (placement.kind === 'sharded' ? [placement.key] : []));
  const parents = map.tables.flatMap(({ placement }) => (placement.kind === 'sharded' && placement.parent) || []);
  const links = parents.length > 0 ? await foreignKeys(db, map) : [];
  const familyOf = (entry: TableDefinition | undefined): Family => ({
    placing: links.find(({ kind, child }) => kind === 'parent' && child.entry === entry),
    hasChildren: parents.some(({ schema, name }) => schema === entry?.schema && name === entry.name),
  });
  const changes = [];
  for (const table of await queryJson<Table>(db, TABLES_SQL, [keys, names ?? null])) {
    const entries = table.lineage.map(([schema, name]) => map.entryOf(schema, name));
    const entry = entries.find((one) => one && one.placement.kind !== 'home');
    const placement = entry?.placement ?? { kind: 'home' };
    const statements = changesFor(table, placement, familyOf(entry), shard === map.home);
    if (statements.length === 0) continue;
    // An unlisted table that already has rows on this shard is local to it, so it gets no guard.
    if (table.isOwner && placement.kind === 'home' && !table.trigger && (await hasRows(db, table))) continue;
    changes.push({ table, statements });
  }
  return changes;
}

function changesFor(table: Table, placement: Placement, family: Family, isHome: boolean): string[] {
  const wanted = triggerFor(table, placement, family, isHome);
  const [name, hexArguments, enabled, isBefore] = table.trigger ?? [];
  const isRight = name === wanted?.name && hexArguments === wanted?.hexArguments && isBefore === wanted?.isBefore;
  // The home shard's triggers decide what a reference row holds. Firing them again would make the copies differ.
  const silenced = placement.kind === 'reference' && !isHome ? table.enabledTriggers : [];
  return [
    ...(isRight || name === undefined ? [] : [`DROP TRIGGER ${escapeIdentifier(name)} ON ${table.sql}`]),
    ...(isRight || !wanted ? [] : [`CREATE TRIGGER ${escapeIdentifier(wanted.name)} ${wanted.definition}`]),
    // DISABLE TRIGGER ALL is meant for the application's own.
    ...(isRight && name && !enabled ? [`ALTER TABLE ${table.sql} ENABLE TRIGGER ${escapeIdentifier(name)}`] : []),
    ...silenced.map((trigger) => `ALTER TABLE ${table.sql} DISABLE TRIGGER ${escapeIdentifier(trigger)}`),
  ];
}

function triggerFor(table: Table, placement: Placement, family: Family, isHome: boolean): Trigger | undefined {
  if (placement.kind === 'sharded') return guardFor(table, placement, family, isHome);
  if (placement.kind === 'home') return isHome ? undefined : trigger(table, GUARD_TRIGGER, 'INSERT', 'reject_row');
  return trigger(table, REFERENCE_TRIGGER, 'INSERT OR UPDATE OR DELETE', 'record_change');
}

function guardFor(table: Table, placement: ShardedPlacement, family: Family, isHome: boolean): Trigger | undefined {
  const { key, distribution, nulls } = placement;
  const { placing } = family;
  const where = isHome ? 'home' : '';
  if (placing) {
    // The foreign key itself checks a new row that has a parent.
    const events = placing.child.isNullable && !isHome ? 'INSERT OR UPDATE' : 'UPDATE';
    const values = oldAndNewSql((row) => columnTexts(placing.child, row));
    return trigger(table, GUARD_TRIGGER, events, 'relocate_row', [
      key,
      distribution,
      placing.name,
      values,
      where,
      events,
    ]);
  }
  const type = keyTypeOfColumn(table.baseTypes?.[key]);
  // Until a table has what places it, its new rows go to the home shard.
  if (!type)
    return isHome ? undefined : trigger(table, GUARD_TRIGGER, 'INSERT', 'reject_row', [key, distribution, 'unplaced']);
  const column = escapeIdentifier(key);
  const when = `${nulls && isHome ? `NEW.${column} IS NOT NULL AND ` : ''}NOT ${ownsSql(distribution, type, `NEW.${column}`)}`;
  if (!nulls && !family.hasChildren)
    return trigger(table, GUARD_TRIGGER, 'INSERT OR UPDATE', 'reject_row', [key, distribution], when);
  const values = oldAndNewSql((row) => [keyTextSql(type, `${row}.${column}`)]);
  return trigger(
    table,
    GUARD_TRIGGER,
    'INSERT OR UPDATE',
    'relocate_row',
    [key, distribution, '', values, where, when],
    when,
  );
}

/** Only its arguments are compared with those of the trigger that is there, so they must tell its forms apart. */
function trigger(
  { sql }: Table,
  name: string,
  events: string,
  action: string,
  args: string[] = [],
  when?: string,
): Trigger {
  const call = `EXECUTE FUNCTION pgyard.${action}(${args.map(escapeLiteral).join(', ')})`;
  // An unlisted table's guard may hand the row to a router, in place of this shard's constraints and triggers.
  const isBefore = action === 'reject_row' && args.length === 0;
  const definition = `${isBefore ? 'BEFORE' : 'AFTER'} ${events} ON ${sql} FOR EACH ROW ${when ? `WHEN (${when}) ` : ''}${call}`;
  return { name, hexArguments: hexOfArguments(args), isBefore, definition };
}

/** If reading the table could run its owner's code, any table with pages counts as having rows. */
async function hasRows(db: Queryable, { sql }: Table): Promise<boolean> {
  const [contents] = await queryJson<{ hasPages: boolean; hasCode: boolean }>(db, CONTENTS_SQL, [sql]);
  if (!contents?.hasPages) return false;
  if (contents.hasCode) return true;
  return (await db.query(`SELECT FROM ${sql} LIMIT 1`)).rows.length > 0;
}
