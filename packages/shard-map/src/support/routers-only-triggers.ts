import type { Queryable } from '../catalog/catalog';
import type { RoutersOnly } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from './catalog-path';
import { LISTED_SQL } from './listed-tables';
import { ROUTERS_ONLY_SETTING } from './routers-only-sql';

const WRITE_TRIGGER = 'PGYARD_routers_only';
const EVENTS = ['ddl_command_start', 'ddl_command_end', 'sql_drop'];
const EVENT_TRIGGER_PREFIX = 'pgyard_routers_only_';

/** A difference between a shard's triggers and the map's `routersOnly`. */
export interface RoutersOnlyChange {
  readonly kind: RoutersOnly;
  /** Qualified and quoted. Set for `writes`. */
  readonly table?: string;
  /** False if the trigger has to go. */
  readonly isWanted: boolean;
  /** The table is another role's, so the statement would fail. */
  readonly isDenied: boolean;
  readonly sql: string;
}

interface Table {
  readonly sql: string;
  readonly isListed: boolean;
  readonly isOwner: boolean;
  /** Null without the trigger. */
  readonly isEnabled: boolean | null;
}

// A partition does not get the statement triggers of its parent, so each has its own.
const TABLES_SQL = `${LISTED_SQL}, wanted AS (SELECT ARRAY(SELECT oid FROM listed) AS oids)
  SELECT json_build_object('sql', format('%s.%I', relnamespace::regnamespace, relname), 'isListed', c.oid = ANY (oids),
    'isOwner', pg_has_role(relowner, 'USAGE') AND has_schema_privilege(relnamespace, 'USAGE'),
    'isEnabled', (SELECT tgenabled IN ('O', 'A') FROM pg_trigger WHERE tgrelid = c.oid AND tgname = '${WRITE_TRIGGER}'))::text AS found
  FROM wanted, pg_class c
  WHERE c.oid = ANY (oids || ARRAY(SELECT tgrelid FROM pg_trigger WHERE tgname = '${WRITE_TRIGGER}'))
    AND relkind IN ('r', 'p') AND ($3::name[] IS NULL OR relname = ANY ($3)) ORDER BY c.oid`;

const EVENT_TRIGGERS_SQL = `SELECT json_build_array(evtname, evtenabled IN ('O', 'A'))::text AS found
  FROM pg_event_trigger WHERE starts_with(evtname, '${EVENT_TRIGGER_PREFIX}')`;

export function isRoutersOnly(map: ShardMap, kind: RoutersOnly): boolean {
  return map.document.routersOnly?.includes(kind) ?? false;
}

/** What would bring a shard in line with the map's `routersOnly`. It locks no table. */
export async function routersOnlyChanges(db: Queryable, map: ShardMap): Promise<RoutersOnlyChange[]> {
  return [...(await writeTriggerChanges(db, map)), ...(await eventTriggerChanges(db, map))];
}

/** `names` limits it to the tables of those names. */
export async function writeTriggerChanges(
  db: Queryable,
  map: ShardMap,
  names?: readonly string[],
): Promise<RoutersOnlyChange[]> {
  const listed = isRoutersOnly(map, 'writes') ? map.tables.filter(({ placement }) => placement.kind !== 'home') : [];
  const values = [listed.map(({ schema }) => schema), listed.map(({ name }) => name), names ?? null];
  return (await queryJson<Table>(db, TABLES_SQL, values))
    .filter(({ isListed, isEnabled }) => !(isListed && isEnabled))
    .map((table) => ({
      kind: 'writes',
      table: table.sql,
      isWanted: table.isListed,
      isDenied: !table.isOwner,
      sql: writeTriggerSql(table),
    }));
}

function writeTriggerSql({ sql, isListed, isEnabled }: Table): string {
  if (!isListed) return `DROP TRIGGER "${WRITE_TRIGGER}" ON ${sql}`;
  if (isEnabled === false) return `ALTER TABLE ONLY ${sql} ENABLE TRIGGER "${WRITE_TRIGGER}"`;
  // The condition spares a router's statements the call.
  return `CREATE TRIGGER "${WRITE_TRIGGER}" BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ${sql} FOR EACH STATEMENT
    WHEN (coalesce(pg_catalog.current_setting('${ROUTERS_ONLY_SETTING}', true), '') OPERATOR(pg_catalog.<>) 'off')
    EXECUTE FUNCTION pgyard.refuse_write()`;
}

async function eventTriggerChanges(db: Queryable, map: ShardMap): Promise<RoutersOnlyChange[]> {
  const isWanted = isRoutersOnly(map, 'ddl');
  const enabled = new Map(await queryJson<[name: string, isEnabled: boolean]>(db, EVENT_TRIGGERS_SQL));
  const statements = EVENTS.flatMap((event) => {
    const name = EVENT_TRIGGER_PREFIX + event;
    if (!isWanted) return enabled.has(name) ? `DROP EVENT TRIGGER ${name}` : [];
    if (!enabled.has(name)) return `CREATE EVENT TRIGGER ${name} ON ${event} EXECUTE FUNCTION pgyard.refuse_ddl()`;
    return enabled.get(name) ? [] : `ALTER EVENT TRIGGER ${name} ENABLE`;
  });
  return statements.length === 0 ? [] : [{ kind: 'ddl', isWanted, isDenied: false, sql: statements.join(';\n') }];
}
