import { escapeLiteral } from 'pg';

import { isCitextSql } from '../keys/citext-key';
import type { KeyType } from '../keys/key';
import { keyTextSql } from '../keys/key-sql';
import { EXACT_TEXT, PLACE_MARK_SQL, writerLockSql } from './claim-note-sql';
import { TRIGGER_ARGUMENTS_SQL } from './claim-state';
import { REQUIRE_WRITER } from './claim-store-sql';
import { GUARD_TRIGGER } from './guard-sql';
import { OWN_PATH, type SupportPart } from './support-part';
import { baseTypeSql } from './catalog-sql';
import { MOVE_OWNS_PREFIX } from './move-sql';

/** One row for each key of the index `i`. */
export const INDEX_KEYS_SQL = `(
  SELECT at, indkey[at] AS number, pg_get_indexdef(indexrelid, at + 1, false) AS sql, opcintype, amopopr AS equality,
    nullif(indcollation[at], 0) AS collation,
    ${baseTypeSql(`(SELECT atttypid FROM pg_attribute
      WHERE (attrelid, attnum) = (CASE WHEN indkey[at] = 0 THEN indexrelid ELSE indrelid END, CASE WHEN indkey[at] = 0 THEN at + 1 ELSE indkey[at] END))`)} AS type
  FROM generate_series(0, indnkeyatts - 1) at JOIN pg_opclass o ON o.oid = indclass[at]
  JOIN pg_amop ON amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype AND amopstrategy = 3)`;

/** SQL for what `format` needs to say that a row has the values that the second argument gives, by their place. */
export const MATCH_SQL = `(
  SELECT string_agg(format(
    CASE WHEN indnullsnotdistinct THEN '(%1$s %2$s %3$s OR %1$s IS NULL AND %3$s IS NULL)' ELSE '%s %s %s' END,
    concat('(', k.sql, ')', ' COLLATE ' || k.collation::regcollation),
    (SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = equality),
    'pgyard_wanted.column' || at + 2), ' AND ') || coalesce(' AND ' || pg_get_expr(indpred, indrelid), '')
  FROM ${INDEX_KEYS_SQL} k)`;

const keyTextFormat = (type: KeyType): string => escapeLiteral(keyTextSql(type, '%1$I'));

// An integer or a uuid needs no more than text does.
const KEY_TEXT_SQL = `coalesce((
  SELECT format(CASE ${baseTypeSql('key_column.atttypid')}
    WHEN 'date'::regtype THEN ${keyTextFormat('date')}
    WHEN 'timestamp'::regtype THEN ${keyTextFormat('timestamp')}
    WHEN 'timestamptz'::regtype THEN ${keyTextFormat('timestamptz')}
    ELSE CASE WHEN ${isCitextSql('key_column.atttypid')} THEN ${keyTextFormat('citext')} ELSE ${keyTextFormat('text')} END
    END, key_column.attname)
  FROM pg_trigger JOIN pg_attribute key_column ON attrelid = tgrelid AND attname = (${TRIGGER_ARGUMENTS_SQL})[1]::name
  WHERE tgrelid = indrelid AND tgname = '${GUARD_TRIGGER}'), '${PLACE_MARK_SQL}')`;
// A copy of a row that has a shard key shows itself by that.
const IS_OWNED_SQL = `coalesce(' AND ' || to_regproc('${MOVE_OWNS_PREFIX}' || indrelid) || '(pgyard_row.*)', '')`;

const isUntrusted = (owner: string): string => `NOT pgyard.is_owner(pg_get_userbyid(${owner}))`;

// Planning or running the search would call these.
const HAS_OTHERS_CODE = `EXISTS (
  WITH tree(oid) AS (SELECT target UNION SELECT relid::oid FROM pg_partition_tree(target)),
  parts(classid, objid, has_casts) AS (
    SELECT 'pg_class'::regclass, oid, relkind = 'p' AND (SELECT partexprs IS NOT NULL FROM pg_partitioned_table WHERE partrelid = oid)
      FROM tree JOIN pg_class USING (oid)
    UNION ALL SELECT 'pg_class'::regclass, indexrelid, true FROM tree JOIN pg_index ON indrelid = tree.oid
    UNION ALL SELECT 'pg_constraint'::regclass, k.oid, true FROM tree JOIN pg_constraint k ON conrelid = tree.oid AND conrelid <> target
    UNION ALL SELECT 'pg_statistic_ext'::regclass, s.oid, true FROM tree JOIN pg_statistic_ext s ON stxrelid = tree.oid)
  SELECT FROM parts JOIN pg_depend USING (classid, objid) WHERE CASE refclassid
    WHEN 'pg_proc'::regclass THEN (SELECT ${isUntrusted('proowner')} FROM pg_proc WHERE oid = refobjid)
    WHEN 'pg_operator'::regclass THEN (SELECT ${isUntrusted('oprowner')} FROM pg_operator WHERE oid = refobjid)
    WHEN 'pg_type'::regclass THEN has_casts AND (SELECT typtype <> 'e' AND ${isUntrusted('typowner')} FROM pg_type WHERE oid = refobjid) END)
  OR EXISTS (
    SELECT FROM pg_index i, LATERAL ${INDEX_KEYS_SQL} k JOIN pg_type t ON t.oid = k.type JOIN pg_type e ON e.oid IN (t.oid, t.typelem)
    WHERE indexrelid = index AND e.typtype NOT IN ('b', 'e') AND ${isUntrusted('e.typowner')})`;

const FIND_PARAMETERS = 'table_name text, index_name name, wanted json, locks boolean';
const FIND_INDEX = `
  SELECT indrelid, indexrelid INTO target, index FROM pg_class t JOIN pg_namespace n ON n.oid = t.relnamespace
  JOIN pg_index ON indrelid = t.oid AND indisunique JOIN pg_class c ON c.oid = indexrelid AND c.relname = index_name
  WHERE n.nspname = (parse_ident(table_name))[1]::name AND t.relname = (parse_ident(table_name))[2]::name;
  IF NOT FOUND THEN
    RAISE undefined_object USING
      MESSAGE = format('shard "%s" lacks the unique index "%s" of %s', (SELECT shard FROM pgyard.identity), index_name, table_name),
      HINT = 'Give it the same name on every shard, or drop it from all. Then run "pgyard init".';
  END IF;`;
const MERE_LOCKERS_SQL = `
  WITH held AS (SELECT * FROM pg_locks WHERE granted)
  SELECT transactionid::text FROM held WHERE locktype = 'transactionid' AND mode = 'ExclusiveLock'
    AND virtualtransaction NOT IN (
      SELECT virtualtransaction FROM held WHERE relation = 'pgyard.claim_log'::regclass AND mode = 'RowExclusiveLock')`;

const FINDER = `RETURNS json LANGUAGE plpgsql ${OWN_PATH} ${EXACT_TEXT} SET jit = off`;

/** How a router learns whether a claim's holder has a row with the value. */
export const CLAIM_PROBES: SupportPart = {
  functions: [
    {
      // The lock waits for a transaction that is deleting or changing the row, and is given up again at once. One that
      // has logged no release has only locked the row, or left its value, and a server would not wait for a locker.
      name: 'search_index',
      parameters: 'index oid, wanted json, locks boolean',
      attributes: FINDER,
      access: 'invoker',
      body: `DECLARE search text; locking text; result json;
      BEGIN
        SELECT format(
          'SELECT coalesce(json_agg(json_build_array(column1, key, part::int8, locker)), ''[]'') FROM (VALUES %s) pgyard_wanted,
            LATERAL (SELECT %s AS key, tableoid AS part, xmax AS locker FROM %s %s pgyard_row WHERE %s OFFSET 0',
          (SELECT string_agg(format('(%s, %s)', place - 1, (
              SELECT string_agg(format('%L::%s', texts ->> at, types[at + 1]), ', ' ORDER BY at)
              FROM generate_series(0, indnkeyatts - 1) at)), ', ')
            FROM json_array_elements(wanted) WITH ORDINALITY w(texts, place)),
          ${KEY_TEXT_SQL}, (SELECT 'ONLY' FROM pg_class WHERE oid = indrelid AND relkind = 'r'), indrelid::regclass,
          ${MATCH_SQL} || ${IS_OWNED_SQL}),
          CASE WHEN indpred IS NULL AND indexprs IS NULL THEN ' FOR KEY SHARE' ELSE ' FOR SHARE' END
        INTO search, locking FROM pg_index i,
          LATERAL (SELECT array_agg(format_type(type, -1) ORDER BY at) AS types FROM ${INDEX_KEYS_SQL} k OFFSET 0) typed
        WHERE indexrelid = index;
        EXECUTE search || ') found' INTO result;
        IF NOT locks OR NOT EXISTS (SELECT FROM json_array_elements(result) hit WHERE hit ->> 3 <> '0'
          AND (current_setting('transaction_isolation') NOT LIKE 'read%' OR hit ->> 3 NOT IN (${MERE_LOCKERS_SQL})))
        THEN RETURN result; END IF;
        EXECUTE search || locking || ') found' INTO result;
        RAISE SQLSTATE 'P0002';
      EXCEPTION WHEN no_data_found THEN RETURN result;
      END`,
    },
    {
      name: 'find_hidden_values',
      parameters: FIND_PARAMETERS,
      attributes: `${FINDER} SET row_security = off`,
      access: 'definer',
      body: `DECLARE target oid; index oid;
      BEGIN
        ${REQUIRE_WRITER}
        ${FIND_INDEX}
        IF NOT EXISTS (
          WITH RECURSIVE up(oid) AS (SELECT target UNION SELECT inhparent FROM up JOIN pg_inherits ON inhrelid = up.oid)
          SELECT FROM up JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
          JOIN pgyard.listed l ON l.schema_name = nspname AND l.table_name = relname) THEN
          RAISE insufficient_privilege USING MESSAGE = format('%s is not a listed table', table_name);
        END IF;
        -- No index or constraint can be added between the test and the search.
        EXECUTE format('LOCK %s IN ROW EXCLUSIVE MODE', target::regclass);
        IF ${HAS_OTHERS_CODE} THEN
          RAISE insufficient_privilege USING
            MESSAGE = format('the unique constraint "%s" cannot be checked: this role may not see and lock every row of %s, and its indexes call code of other roles', index_name, table_name),
            HINT = 'Give the functions, operators and types that its indexes use to the owner of schema pgyard.';
        END IF;
        RETURN pgyard.search_index(index, wanted, locks);
      END`,
    },
    {
      name: 'find_values',
      parameters: `${FIND_PARAMETERS}, lock_wait text`,
      attributes: `${FINDER} SET lock_timeout = 0`,
      access: 'invoker',
      body: `DECLARE target oid; index oid;
      BEGIN
        PERFORM set_config('lock_timeout', lock_wait, true);
        ${FIND_INDEX}
        IF has_table_privilege(target, 'SELECT') AND (has_any_column_privilege(target, 'UPDATE') OR NOT locks)
          AND NOT row_security_active(target) AND has_schema_privilege((parse_ident(table_name))[1], 'USAGE') THEN
          RETURN pgyard.search_index(index, wanted, locks);
        END IF;
        RETURN pgyard.find_hidden_values(table_name, index_name, wanted, locks);
      END`,
    },
    {
      // The exception gives the lock up again. A wait need last no longer than the server takes to look for a deadlock.
      name: 'is_writing',
      parameters: 'writer text, wait_ms int',
      attributes: `RETURNS boolean LANGUAGE plpgsql ${OWN_PATH} SET lock_timeout = 0`,
      access: 'invoker',
      body: `BEGIN
        IF NOT pg_try_advisory_xact_lock_shared(${writerLockSql('writer')}) THEN
          IF wait_ms = 0 THEN RETURN true; END IF;
          wait_ms := least(wait_ms, 100 + 1000 * extract(epoch FROM current_setting('deadlock_timeout')::interval));
          PERFORM set_config('lock_timeout', wait_ms::text, true), pg_advisory_xact_lock_shared(${writerLockSql('writer')});
        END IF;
        RAISE SQLSTATE 'P0002';
      EXCEPTION
        WHEN no_data_found THEN RETURN false;
        WHEN lock_not_available THEN RETURN true;
      END`,
    },
    {
      name: 'own_releases',
      parameters: 'hashes int8[]',
      attributes: `RETURNS SETOF int8 LANGUAGE sql ${OWN_PATH}`,
      access: 'definer',
      body: `SELECT hash FROM pgyard.claim_log
        WHERE transaction_id = pg_current_xact_id_if_assigned() AND (hash = ANY (hashes) OR hashes IS NULL) AND is_release`,
    },
  ],
};
