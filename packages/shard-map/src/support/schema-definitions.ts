import type { Queryable } from '../catalog/catalog';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from './catalog-path';
import { SOURCE_DIGEST_SQL } from './catch-notifications';
import { LISTED_SQL, listedTables, listedValues } from './listed-tables';

interface Definition {
  readonly what: string;
  readonly definition: string;
  /** The listed table that it is a part of. */
  readonly table: string | null;
  /** Every shard must have it. A function or a type may be on the home shard alone. */
  readonly isRequired: boolean;
  /** For a stored query, the server's major version: each prints the same query in its own way. */
  readonly printedBy: number | null;
}

export interface Difference extends Pick<Definition, 'what' | 'table'> {
  readonly id: string;
  /** The one that differs from the home shard. */
  readonly shard: string;
  readonly message: string;
}

const LONGEST_SHOWN = 120;
const MAJOR = `current_setting('server_version_num')::int / 10000`;

// Indexes and constraints go by their definitions: the same statement can give them different names. Off the home
// shard, pgyard disables the triggers of reference tables, and rewrites the functions that notify.
const DEFINITIONS_SQL = `
  WITH listed AS (SELECT oid, oid::regclass::text AS name, relrowsecurity FROM pg_class WHERE oid = ANY ($1::oid[])),
  own AS (SELECT oid FROM pg_namespace WHERE nspname !~ '^(pg_|pgyard$|pgyard_|information_schema$)'),
  parts(name, what, definition) AS (
    SELECT name, format('column %I', attname), concat_ws(' ', format_type(atttypid, atttypmod),
        'COLLATE ' || nullif(nullif(attcollation, 0), 100)::regcollation, CASE WHEN attnotnull THEN 'NOT NULL' END,
        CASE WHEN attidentity <> '' THEN 'AS IDENTITY' END,
        CASE WHEN attgenerated <> '' THEN 'GENERATED ' ELSE 'DEFAULT ' END || pg_get_expr(adbin, adrelid))
      FROM listed JOIN pg_attribute ON attrelid = listed.oid AND attnum > 0 AND NOT attisdropped
      LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    UNION ALL SELECT name, 'the constraint ' || pg_get_constraintdef(c.oid), ''
      FROM listed JOIN pg_constraint c ON conrelid = listed.oid AND contype NOT IN ('n', 't')
    UNION ALL SELECT name, concat('the ', CASE WHEN indisunique THEN 'unique ' END, 'index',
        substring(pg_get_indexdef(indexrelid) FROM ' USING .*')), CASE WHEN indisvalid THEN 'valid' ELSE 'invalid' END
      FROM listed JOIN pg_index ON indrelid = listed.oid JOIN pg_class i ON i.oid = indexrelid
      WHERE i.relname !~* '^pgyard' AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = indrelid)
    UNION ALL SELECT name, format('trigger %I', tgname),
        CASE WHEN tgenabled = 'D' AND tgrelid = ANY ($2::oid[]) THEN 'disabled' ELSE pg_get_triggerdef(t.oid) END
      FROM listed JOIN pg_trigger t ON tgrelid = listed.oid AND NOT tgisinternal AND tgname !~ '^.?PGYARD_'
    UNION ALL SELECT name, format('policy %I', polname),
        concat_ws(' ', polcmd, polpermissive, pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid))
      FROM listed JOIN pg_policy ON polrelid = listed.oid
    UNION ALL SELECT name, 'row security', '' FROM listed WHERE relrowsecurity)
  SELECT what || ' of ' || name AS what, definition, name AS "table", true AS "isRequired", NULL::int AS "printedBy" FROM parts
  UNION ALL SELECT 'table ' || name, (SELECT concat('(', string_agg(quote_ident(attname), ', ' ORDER BY attnum), ')')
      FROM pg_attribute WHERE attrelid = listed.oid AND attnum > 0 AND NOT attisdropped), NULL, true, NULL FROM listed
  UNION ALL SELECT 'function ' || oid::regprocedure, 'of checksum ' || left(encode(sha256(textsend(
      replace(pg_get_functiondef(oid), prosrc, ${SOURCE_DIGEST_SQL}))), 'hex'), 8), NULL, false,
      CASE WHEN prosqlbody IS NOT NULL THEN ${MAJOR} END
    FROM pg_proc WHERE pronamespace IN (TABLE own) AND prokind IN ('f', 'p')
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = pg_proc.oid AND deptype = 'e')
  UNION ALL SELECT 'view ' || oid::regclass, pg_get_viewdef(oid), NULL, false, ${MAJOR}
    FROM pg_class WHERE relkind = 'v' AND relnamespace IN (TABLE own)
  UNION ALL SELECT 'type ' || enumtypid::regtype, string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder), NULL, false, NULL
    FROM pg_enum GROUP BY enumtypid
  UNION ALL SELECT format('extension %I', extname), 'version ' || extversion, NULL, false, NULL FROM pg_extension`;

// A row of a system catalog gets a new xmin whenever DDL changes it.
const VERSION_SQL = `${LISTED_SQL}, wanted AS (SELECT ARRAY(SELECT oid FROM listed) AS oids)
  SELECT to_json(concat(count(*), '/', sum(version::text::int8)))::text AS found FROM wanted, LATERAL (
    SELECT xmin FROM pg_class WHERE oid = ANY (oids)
    UNION ALL SELECT xmin FROM pg_attribute WHERE attrelid = ANY (oids) AND attnum > 0
    UNION ALL SELECT xmin FROM pg_attrdef WHERE adrelid = ANY (oids)
    UNION ALL SELECT xmin FROM pg_constraint WHERE conrelid = ANY (oids)
    UNION ALL SELECT xmin FROM pg_index WHERE indrelid = ANY (oids)
    UNION ALL SELECT xmin FROM pg_trigger WHERE tgrelid = ANY (oids)
    UNION ALL SELECT xmin FROM pg_policy WHERE polrelid = ANY (oids)
    UNION ALL SELECT xmin FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT xmin FROM pg_rewrite WHERE oid >= 16384
    UNION ALL SELECT xmin FROM pg_enum) changed(version)`;

/** What to do about a `Difference`. */
export const DRIFT_FIX =
  'if a change went round pgyard, undo it on the shards that it reached, and run it again with "pgyard run -- COMMAND". Or repeat it on each other primary, and run "pgyard init" (docs/schema-changes.md#changes-that-bypass-the-pool).';

/** Within a transaction. What should be alike on all shards. It waits for a table that DDL has locked. */
export async function readDefinitions(db: Queryable, map: ShardMap): Promise<Definitions> {
  const tables = await listedTables(db, map);
  const sharded = tables.filter(({ placement }) => placement.kind === 'sharded');
  // An object that is being dropped prints as NULL.
  const sql = `SELECT to_json(d)::text AS found FROM (${DEFINITIONS_SQL} OFFSET 0) d
    WHERE what IS NOT NULL AND definition IS NOT NULL ORDER BY definition`;
  const found = await queryJson<Definition>(db, sql, [tables.map(({ oid }) => oid), sharded.map(({ oid }) => oid)]);
  // Of two indexes with one definition the valid one counts, and comes last.
  return new Map(found.map((definition) => [definition.what, definition]));
}

/** Within a transaction. It changes when DDL changes a shard's definitions, costs far less, and locks no table. */
export async function readDefinitionsVersion(db: Queryable, map: ShardMap): Promise<string> {
  return (await queryJson<string>(db, VERSION_SQL, listedValues(map))).join();
}

export type Definitions = ReadonlyMap<string, Definition>;

export function compareDefinitions(
  home: string,
  original: Definitions,
  shard: string,
  copy: Definitions,
): Difference[] {
  const shown = ({ definition }: Definition): string => {
    const text = definition.replace(/\s+/g, ' ').trim();
    return text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}…` : text;
  };
  return [...new Map([...original, ...copy]).values()].flatMap(({ what, table, isRequired }) => {
    const [here, there] = [original.get(what), copy.get(what)];
    const about = { id: `${shard} ${what}`, shard, what, table };
    if (here && there) {
      const message = `${what} is ${shown(here)} on shard ${home}, and ${shown(there)} on shard ${shard}.`;
      return here.definition === there.definition || here.printedBy !== there.printedBy ? [] : [{ ...about, message }];
    }
    // A missing table is reported once, and not for each of its parts.
    if (!isRequired || (table !== null && !(here ? copy : original).has(`table ${table}`))) return [];
    return [
      { ...about, message: `${what} is on shard ${here ? home : shard}, and not on shard ${here ? shard : home}.` },
    ];
  });
}
