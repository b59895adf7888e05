import { IS_MAP_VERSION_LOCK_SQL } from '../catalog/move-fence';
import { OWN_PATH, type SupportPart } from './support-part';

/** A session in which this is `off` is not refused. pgyard's own connections set it, and so may an administrator. */
export const ROUTERS_ONLY_SETTING = 'pgyard.routers_only';
/**
 * Behind a pooler, a router's client_encoding: the one other name for UTF8 that the server keeps as it is spelled. A
 * pooler carries over no setting of ours, and PgBouncer leaves an application_name to the next client that has none.
 */
export const POOLED_ROUTER_ENCODING = 'UNICODE';

// RESET ALL removes a router's setting but not its map-version lock. Reading pg_locks is slow, so that is done once.
const returnIfAllowed = (result: string): string => `
  IF lower(current_setting('${ROUTERS_ONLY_SETTING}', true)) IN ('off', 'false', 'no', '0')
    OR current_setting('client_encoding') = '${POOLED_ROUTER_ENCODING}' THEN RETURN ${result}; END IF;
  IF EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND ${IS_MAP_VERSION_LOCK_SQL}) THEN
    PERFORM set_config('${ROUTERS_ONLY_SETTING}', 'off', false);
    RETURN ${result};
  END IF;`;

const refuse = (what: string): string => `
  RAISE object_not_in_prerequisite_state USING CONSTRAINT = 'pgyard_routers_only',
    MESSAGE = format('%s would reach only shard "%s": send it through pgyard, as with "pgyard run -- COMMAND"',
      ${what}, (SELECT shard FROM pgyard.identity)),
    DETAIL = 'pgyard.json has "routersOnly", and this connection is not a router''s.',
    HINT = 'To change this shard alone, first run: SET ${ROUTERS_ONLY_SETTING} = off';`;

const isTemporary = (schema: string): string => `coalesce(starts_with(${schema}, 'pg_temp'), false)`;

/** The functions of the triggers that `routersOnly` installs. */
export const ROUTERS_ONLY: SupportPart = {
  functions: [
    {
      name: 'refuse_write',
      parameters: '',
      attributes: `RETURNS trigger LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'invoker',
      body: `BEGIN
        ${returnIfAllowed('NULL')}
        ${refuse(`format('this %s of "%s"', TG_OP, TG_TABLE_NAME)`)}
      END`,
    },
    {
      // Only once a statement has run does the server tell whether its objects are temporary. That is too late for one
      // that commits in steps, and wasteful for one that reads a whole table, so those are judged at their start.
      name: 'refuse_ddl',
      parameters: '',
      attributes: `RETURNS event_trigger LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'invoker',
      body: `DECLARE has_steps boolean;
      BEGIN
        IF TG_TAG IN ('REFRESH MATERIALIZED VIEW', 'REINDEX') OR split_part(TG_TAG, ' ', 2) IN ('PUBLICATION', 'SUBSCRIPTION')
        THEN RETURN; END IF;
        ${returnIfAllowed('')}
        IF TG_EVENT = 'ddl_command_start' THEN
          IF TG_TAG NOT IN ('CREATE INDEX', 'DROP INDEX', 'ALTER TABLE') THEN RETURN; END IF;
          has_steps := strpos(lower(current_query()), 'concurrently') > 0
            AND (TG_TAG <> 'ALTER TABLE' OR strpos(lower(current_query()), 'detach') > 0);
          IF NOT has_steps AND (TG_TAG = 'DROP INDEX' OR pg_my_temp_schema() <> 0) THEN RETURN; END IF;
        ELSIF TG_EVENT = 'sql_drop' THEN
          IF NOT EXISTS (SELECT FROM pg_event_trigger_dropped_objects()
            WHERE original AND NOT is_temporary AND NOT ${isTemporary('address_names[1]')}) THEN RETURN; END IF;
        ELSIF NOT EXISTS (SELECT FROM pg_event_trigger_ddl_commands() WHERE NOT ${isTemporary(`coalesce(schema_name,
          (pg_identify_object_as_address(classid, objid, objsubid)).object_names[1])`)}) THEN RETURN;
        END IF;
        ${refuse(`'this ' || TG_TAG`)}
      END`,
    },
  ],
};
