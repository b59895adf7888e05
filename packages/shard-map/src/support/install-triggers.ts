import { escapeIdentifier, escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import { isCitextSql } from '../keys/citext-key';
import { keyTypeOfColumn, type ColumnType } from '../keys/key';
import { ownsSql } from '../keys/key-sql';
import type { Placement, ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from './catalog-path';

// Triggers fire in the order of their names, and these must come before those of foreign keys, which start with "RI_".
export const GUARD_TRIGGER = 'PGYARD_guard';
export const REFERENCE_TRIGGER = 'PGYARD_reference';

interface Table {
  readonly sql: string;
  /** The table itself, then those that it inherits from. */
  readonly lineage: readonly (readonly [schema: string, name: string])[];
  readonly baseTypes: Readonly<Record<string, ColumnType>> | null;
  readonly isOwner: boolean;
  /** Our trigger, if it has one. */
  readonly trigger: readonly [name: string, hexArguments: string, enabled: boolean] | null;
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
    'trigger', (SELECT json_build_array(tgname, encode(tgargs, 'hex'), tgenabled IN ('O', 'A')) FROM pg_trigger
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
  const changes = [];
  for (const table of await queryJson<Table>(db, TABLES_SQL, [keys, names ?? null])) {
    const placements = table.lineage.map(([schema, name]) => map.placementOf(schema, name));
    const placement = placements.find(({ kind }) => kind !== 'home') ?? { kind: 'home' };
    const statements = changesFor(table, placement, shard === map.home);
    if (statements.length === 0) continue;
    // An unlisted table that already has rows on this shard is local to it, so it gets no guard.
    if (table.isOwner && placement.kind === 'home' && !table.trigger && (await hasRows(db, table))) continue;
    changes.push({ table, statements });
  }
  return changes;
}

function changesFor(table: Table, placement: Placement, isHome: boolean): string[] {
  const wanted = triggerFor(table, placement, isHome);
  const [name, hexArguments, enabled] = table.trigger ?? [];
  const isRight = name === wanted?.name && hexArguments === wanted?.hexArguments;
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

function triggerFor(
  { sql, baseTypes }: Table,
  placement: Placement,
  isHome: boolean,
): { name: string; hexArguments: string; definition: string } | undefined {
  const trigger = (
    name: string,
    events: string,
    action: string,
    args: string[] = [],
  ): ReturnType<typeof triggerFor> => ({
    name,
    hexArguments: Buffer.from(args.map((arg) => `${arg}\0`).join('')).toString('hex'),
    definition: `AFTER ${events} ON ${sql} FOR EACH ROW ${action}(${args.map(escapeLiteral).join(', ')})`,
  });
  const reject = 'EXECUTE FUNCTION pgyard.reject_row';
  if (placement.kind === 'home') return isHome ? undefined : trigger(GUARD_TRIGGER, 'INSERT', reject);
  if (placement.kind === 'reference') {
    return trigger(REFERENCE_TRIGGER, 'INSERT OR UPDATE OR DELETE', 'EXECUTE FUNCTION pgyard.record_change');
  }
  const { key, distribution } = placement;
  const type = keyTypeOfColumn(baseTypes?.[key]);
  if (!type) return undefined;
  const owned = ownsSql(distribution, type, `NEW.${escapeIdentifier(key)}`);
  return trigger(GUARD_TRIGGER, 'INSERT OR UPDATE', `WHEN (NOT ${owned}) ${reject}`, [key, distribution]);
}

/** If reading the table could run its owner's code, any table with pages counts as having rows. */
async function hasRows(db: Queryable, { sql }: Table): Promise<boolean> {
  const [contents] = await queryJson<{ hasPages: boolean; hasCode: boolean }>(db, CONTENTS_SQL, [sql]);
  if (!contents?.hasPages) return false;
  if (contents.hasCode) return true;
  return (await db.query(`SELECT FROM ${sql} LIMIT 1`)).rows.length > 0;
}
