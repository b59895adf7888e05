import type { Queryable } from '../catalog/catalog';
import { isCitextSql } from '../keys/citext-key';
import type { Placement } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from './catalog-path';

export interface ListedColumn {
  readonly number: number;
  readonly name: string;
  readonly typeSql: string;
  /** Under any domains. */
  readonly baseTypeOid: number;
  readonly isCitext: boolean;
  readonly deterministic: boolean;
  readonly generated: boolean;
  readonly inherited: boolean;
  /** It is an identity column, or its default is no constant. */
  readonly computed: boolean;
  readonly alwaysIdentity: boolean;
}

/** A relation that the map lists, or a partition or child of one. */
export interface ListedTable {
  readonly oid: number;
  readonly name: string;
  /** Qualified and quoted. */
  readonly sql: string;
  readonly placement: Placement;
  readonly isTable: boolean;
  readonly hasUnlistedParent: boolean;
  /** The OIDs from the listed table down to this one. */
  readonly lineage: readonly number[];
  readonly columns: readonly ListedColumn[];
  readonly primaryKey: readonly string[];
}

/** Defines `listed`, from `listedValues(map)` in $1 and $2. `entry` is a position in the map's tables. */
export const LISTED_SQL = `
  WITH RECURSIVE listed(oid, entry, names, lineage) AS (
    SELECT c.oid, entry::int - 1, ARRAY[c.relname], ARRAY[c.oid::int8]
    FROM unnest((SELECT $1::name[]), (SELECT $2::name[])) WITH ORDINALITY wanted(schema, name, entry)
    JOIN pg_namespace n ON n.nspname = wanted.schema
    JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = wanted.name AND c.relkind NOT IN ('i', 'I')
    UNION ALL
    SELECT c.oid, entry, names || c.relname, lineage || c.oid::int8
    FROM listed JOIN pg_inherits ON inhparent = listed.oid JOIN pg_class c ON c.oid = inhrelid)`;

export function listedValues({ tables }: ShardMap): string[][] {
  return [tables.map(({ schema }) => schema), tables.map(({ name }) => name)];
}

// Arrays keep the planner's estimate of the rows low. A high one would start the JIT, which takes far longer than this.
const TABLES_SQL = `${LISTED_SQL}
  SELECT json_build_object(
    'oid', c.oid::int8, 'name', c.relname, 'sql', format('%s.%I', c.relnamespace::regnamespace, c.relname),
    'entry', l.entry, 'lineage', l.lineage, 'isTable', c.relkind IN ('r', 'p'),
    'hasUnlistedParent', EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid AND inhparent <> ALL (ARRAY(SELECT oid FROM listed))),
    'primaryKey', ARRAY(SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
      WHERE conrelid = c.oid AND contype = 'p'),
    'columns', ARRAY(
      SELECT json_build_object(
        'number', attnum, 'name', attname, 'typeSql', format_type(atttypid, atttypmod),
        'baseTypeOid', (SELECT coalesce(nullif((SELECT typbasetype FROM pg_type WHERE oid = t.typbasetype), 0), nullif(t.typbasetype, 0), t.oid)::int8
          FROM pg_type t WHERE t.oid = atttypid),
        'isCitext', ${isCitextSql('atttypid')},
        'deterministic', coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation), true),
        'generated', attgenerated <> '', 'inherited', attinhcount > 0, 'alwaysIdentity', attidentity = 'a',
        'computed', attidentity <> '' OR attgenerated = '' AND coalesce(
          (SELECT adbin::text FROM pg_attrdef WHERE adrelid = attrelid AND adnum = attnum),
          (SELECT typdefaultbin::text FROM pg_type WHERE oid = atttypid), '{CONST') NOT LIKE '{CONST%')
      FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)
  )::text AS found
  FROM json_to_recordset((SELECT json_agg(listed) FROM listed WHERE $3::name[] IS NULL OR names && $3)) l(oid oid, entry int, lineage int8[])
  JOIN pg_class c USING (oid)`;

/** `names` limits it to the tables of those names and their descendants. It locks no table. */
export async function listedTables(db: Queryable, map: ShardMap, names?: readonly string[]): Promise<ListedTable[]> {
  const found = await queryJson<ListedTable & { entry: number }>(db, TABLES_SQL, [...listedValues(map), names ?? null]);
  return found.map((table) => ({ ...table, placement: placementAt(map, table.entry) }));
}

export function placementAt(map: ShardMap, entry: number | null): Placement {
  return map.tables[entry ?? -1]?.placement ?? { kind: 'home' };
}
