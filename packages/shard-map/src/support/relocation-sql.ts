import { IS_MAP_VERSION_LOCK_SQL } from '../catalog/move-fence';
import { TRIGGER_ARGUMENTS_SQL } from './claim-state';
import { isRelaxedSql } from './crossing-state';
import { GUARD_TRIGGER, REJECT_ROW_SQL } from './guard-sql';
import { MOVE_OWNS_PREFIX } from './move-sql';
import { OWN_PATH, type SupportPart } from './support-part';
import { IS_UNHEARD_SQL, refuseUnheardSql, RELOCATING_SETTING } from './work-log-sql';

/** The rows that go with one row pass through the router's memory. */
const MAX_RELOCATED_ROWS = 100_000;
const MAX_RELOCATED_MB = 128;

const ROOT = (table: string): string => `coalesce(pg_partition_root(${table}), ${table})`;
const TREE = (table: string): string =>
  `(SELECT ${table}::oid UNION SELECT relid::oid FROM pg_partition_tree(${table}))`;
const FROM = (table: string): string =>
  `(SELECT concat(CASE WHEN relkind = 'r' THEN 'ONLY ' END, oid::regclass) FROM pg_class WHERE oid = ${table})`;
const seesAll = (table: string): string =>
  `(has_table_privilege(${table}, 'SELECT') AND NOT row_security_active(${table}))`;

/** SQL for the name of the foreign key that places a table's rows, or NULL. Its guard has that. */
export const placingKeySql = (table: string): string => `(
  SELECT args[3] FROM pg_trigger, LATERAL (SELECT ${TRIGGER_ARGUMENTS_SQL} AS args) decoded
  WHERE tgrelid = ${table} AND tgname = '${GUARD_TRIGGER}' AND tgenabled <> 'D' AND args[1] = '')`;

const POINTING_HERE = (table: string): string => `pg_constraint k
  WHERE contype = 'f' AND conparentid = 0 AND confrelid IN ${TREE(table)} AND NOT ${isRelaxedSql('k')}`;
const PLACES_ITS_TABLE = `conname::text IS NOT DISTINCT FROM ${placingKeySql('conrelid')}`;

// The bits of tgtype for INSERT and DELETE.
const IS_MOVABLE = (table: string): string => `(${seesAll(table)}
  AND has_table_privilege(${table}, 'INSERT') AND has_table_privilege(${table}, 'DELETE') AND has_any_column_privilege(${table}, 'UPDATE')
  AND NOT EXISTS (SELECT FROM pg_class WHERE oid IN ${TREE(table)} AND (relhasrules OR relkind = 'r' AND relhassubclass))
  AND NOT EXISTS (SELECT FROM pg_trigger JOIN pg_proc f ON f.oid = tgfoid WHERE tgrelid IN ${TREE(table)}
    AND NOT tgisinternal AND tgenabled <> 'D' AND tgtype & 12 <> 0 AND pronamespace <> 'pgyard'::regnamespace))`;

/**
 * An UPDATE that gives a row to another shard runs where the row is. The guard then deletes the row, with those that
 * live with it, before the server checks its foreign keys, and the router inserts them on the right shard. All of it has
 * the caller's own rights.
 */
export const RELOCATION: SupportPart = {
  functions: [
    {
      name: 'join_sql',
      parameters: 'foreign_key oid, child text, parent text',
      attributes: `RETURNS text LANGUAGE sql STABLE ${OWN_PATH}`,
      access: 'invoker',
      body: `
        SELECT string_agg(format('%s.%I OPERATOR(%s.%s) %s.%I%s', parent, p.attname, oprnamespace::regnamespace, oprname, child,
          c.attname, ' COLLATE ' || nullif(nullif(p.attcollation, c.attcollation), 0)::regcollation), ' AND ')
        FROM pg_constraint k, unnest(conkey, confkey, conpfeqop) u(own, other, equals), pg_attribute c, pg_attribute p, pg_operator o
        WHERE k.oid = foreign_key AND (c.attrelid, c.attnum, p.attrelid, p.attnum, o.oid) = (conrelid, own, confrelid, other, equals)`,
    },
    {
      // False, with nothing changed, if a DELETE and an INSERT would not be the same as leaving the rows alone.
      name: 'evict_row',
      parameters: 'part oid, place tid, new_values text[]',
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH} SET DateStyle = ISO SET IntervalStyle = postgres
        SET extra_float_digits = 3 SET jit = off`,
      access: 'invoker',
      body: `DECLARE
        tables oid[] := ARRAY[${ROOT('part')}];
        -- For each table, from FROM on, the rows that leave. The first is called t1, and so on.
        leaving text[] := ARRAY[format('%s t1 WHERE t1.tableoid = %s AND t1.ctid = %L', ${FROM('tables[1]')}, part, place)];
        at int := 0; locked bigint; total bigint := 0; link record; stays boolean; statement text; taken json;
      BEGIN
        IF ${IS_UNHEARD_SQL} THEN
          IF NOT EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND ${IS_MAP_VERSION_LOCK_SQL}) THEN RETURN false; END IF;
          IF to_regclass('pgyard.map') IS NOT NULL THEN
            IF (SELECT jsonb_array_length(document -> 'shards') = 1 FROM pgyard.map) THEN RETURN false; END IF;
          END IF;
          ${refuseUnheardSql(`format('a row of %s cannot be given to another shard before this write commits', tables[1]::regclass)`)}
        END IF;
        WHILE at < cardinality(tables) LOOP
          at := at + 1;
          IF NOT ${IS_MOVABLE('tables[at]')} THEN RETURN false; END IF;
          EXECUTE format('SELECT count(*) FROM (SELECT FROM %s LIMIT %s FOR UPDATE) found', leaving[at], ${MAX_RELOCATED_ROWS + 1}) INTO locked;
          total := total + locked;
          -- The row has been changed again, and its guard will fire for that.
          IF total = 0 THEN RETURN true; END IF;
          EXIT WHEN total > ${MAX_RELOCATED_ROWS};
          FOR link IN SELECT k.oid, conrelid FROM ${POINTING_HERE('tables[at]')} AND ${PLACES_ITS_TABLE} AND locked > 0 LOOP
            tables := tables || link.conrelid;
            leaving := leaving || format('%s t%s WHERE EXISTS (SELECT FROM %s AND %s)', ${FROM('link.conrelid')}, cardinality(tables),
              leaving[at], pgyard.join_sql(link.oid, 't' || cardinality(tables), 't' || at));
          END LOOP;
        END LOOP;
        IF total <= ${MAX_RELOCATED_ROWS} THEN
          FOR link IN SELECT k.*, step, array_position(tables, ${ROOT('conrelid')}::oid) AS own
            FROM generate_subscripts(tables, 1) step, LATERAL (
              SELECT k.oid, conrelid FROM ${POINTING_HERE('tables[step]')} AND NOT ${PLACES_ITS_TABLE}) k
          LOOP
            IF NOT ${seesAll('link.conrelid')} THEN RETURN false; END IF;
            EXECUTE format('SELECT EXISTS (SELECT FROM %s c WHERE EXISTS (SELECT FROM %s AND %s) %s)', ${FROM('link.conrelid')},
              leaving[link.step], pgyard.join_sql(link.oid, 'c', 't' || link.step),
              'AND (c.tableoid, c.ctid) NOT IN (SELECT tableoid, ctid FROM ' || leaving[link.own] || ')') INTO stays;
            IF stays THEN RETURN false; END IF;
          END LOOP;
          SELECT format('WITH %s SELECT to_json(ARRAY[%s])',
            string_agg(format('d%s AS (DELETE FROM %s RETURNING concat(t%1$s.*) AS whole)', step, leaving[step]), ', '),
            string_agg(format('json_build_array(%L, %L, ARRAY(TABLE d%s))', nspname, relname, step), ', ' ORDER BY step))
          INTO statement FROM generate_subscripts(tables, 1) step
          JOIN pg_class c ON c.oid = tables[step] JOIN pg_namespace n ON n.oid = relnamespace;
          PERFORM set_config('${RELOCATING_SETTING}', 'on', true);
          EXECUTE statement INTO taken;
          PERFORM set_config('${RELOCATING_SETTING}', '', true);
        END IF;
        IF taken IS NULL OR pg_column_size(taken) > ${MAX_RELOCATED_MB * 2 ** 20} THEN
          RAISE program_limit_exceeded USING HINT = 'Insert a new row, give it the children of the old one in steps, and delete that.',
            MESSAGE = format('more than ${MAX_RELOCATED_ROWS} rows or ${MAX_RELOCATED_MB} MB would follow a row of %s to another shard', tables[1]::regclass);
        END IF;
        PERFORM pgyard.log_work(tables[1], NULL, json_build_array(new_values, taken));
        RETURN true;
      END`,
    },
    {
      // The arguments: the shard key, the distribution, the placing foreign key, SQL for the old and the new values
      // of whichever there is, and whether this is the home shard.
      name: 'relocate_row',
      parameters: '',
      attributes: `RETURNS trigger LANGUAGE plpgsql ${OWN_PATH}`,
      access: 'invoker',
      body: `DECLARE was text[]; becomes text[]; has_parent boolean; is_here boolean := true; link record; owns regproc;
      BEGIN
        IF TG_OP = 'INSERT' THEN EXECUTE TG_ARGV[3] INTO was, becomes USING NEW, NEW;
        ELSE EXECUTE TG_ARGV[3] INTO was, becomes USING OLD, NEW; END IF;
        has_parent := TG_ARGV[0] = '' AND num_nulls(VARIADIC becomes) = 0;
        IF has_parent THEN
          IF was = becomes THEN RETURN NULL; END IF;
          owns := to_regproc('${MOVE_OWNS_PREFIX}' || TG_RELID);
          SELECT oid, confrelid INTO link FROM pg_constraint WHERE conrelid = ${ROOT('TG_RELID')} AND conname = TG_ARGV[2];
          IF owns IS NOT NULL THEN EXECUTE format('SELECT %s($1)', owns) INTO is_here USING NEW;
          ELSIF ${seesAll('link.confrelid')} THEN
            EXECUTE format('SELECT EXISTS (SELECT FROM %s p WHERE %s)', ${FROM('link.confrelid')}, pgyard.join_sql(link.oid, '($1)', 'p'))
            INTO is_here USING NEW;
          END IF;
          IF is_here THEN RETURN NULL; END IF;
        ELSIF TG_ARGV[0] = '' AND TG_ARGV[4] = 'home' THEN RETURN NULL;
        END IF;
        IF TG_OP = 'UPDATE' THEN
          IF pgyard.evict_row(TG_RELID, NEW.ctid, becomes) THEN RETURN NULL; END IF;
        END IF;
        -- The foreign key will refuse it.
        IF has_parent THEN RETURN NULL; END IF;
        ${REJECT_ROW_SQL}
      END`,
    },
  ],
};
