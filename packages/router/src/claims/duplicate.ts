import { sqlStateOf } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type { Claim } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { Connection } from '../driver/connection';
import { serverError } from '../driver/server-error';

/** A claim whose value a row on another shard has. */
export interface Conflict {
  readonly claim: Claim;
  readonly shard: ShardName;
}

export const UNIQUE_VIOLATION = '23505';

// A server names the index of the row's partition, and shows the values only to a role that may read them.
const DESCRIBE_SQL = `
  select n.nspname, t.relname, x.relname,
    (select pg_catalog.string_agg(pg_catalog.pg_get_indexdef(indexrelid, at, true), ', ' order by at)
     from pg_catalog.generate_series(1, indnkeyatts) at),
    not pg_catalog.row_security_active(t.oid) and (pg_catalog.has_table_privilege(t.oid, 'SELECT') or (
      select pg_catalog.bool_and(number <> 0 and pg_catalog.has_column_privilege(t.oid, number, 'SELECT'))
      from pg_catalog.unnest((indkey::pg_catalog.int2[])[0:indnkeyatts - 1]) number))
  from pg_catalog.pg_index join pg_catalog.pg_class t on t.oid = indrelid join pg_catalog.pg_class x on x.oid = indexrelid
  join pg_catalog.pg_namespace n on n.oid = t.relnamespace
  join pg_catalog.pg_class root on root.oid = coalesce(pg_catalog.pg_partition_root(indexrelid), indexrelid)
  where indrelid = $1 and root.relname = $2`;

const conflicts = new WeakMap<object, readonly Conflict[]>();

/** The error that one server gives for the first of these. `table` is the OID of the table that its own row is in. */
export async function duplicateError(all: readonly Conflict[], own: Connection, table: string): Promise<Error> {
  const { index, values } = (all[0] as Conflict).claim;
  const [schema, name, constraint, columns, isShown] = (await own.rows(DESCRIBE_SQL, [table, index.name]))[0] ?? [];
  const shown = values.map((value) => value ?? 'null').join(', ');
  const error = serverError(UNIQUE_VIOLATION, `duplicate key value violates unique constraint "${constraint}"`);
  const detail = isShown === 't' ? `Key (${columns})=(${shown}) already exists.` : undefined;
  conflicts.set(error, all);
  return Object.assign(error, { schema, table: name, constraint, detail, routine: '_bt_check_unique' });
}

/** Empty unless the router found the duplicates. */
export function conflictsOf(error: unknown): readonly Conflict[] {
  return conflicts.get(error as object) ?? [];
}

/** A unique violation that one shard found by itself. */
export function isLocalDuplicate(error: unknown): error is pg.DatabaseError {
  return sqlStateOf(error) === UNIQUE_VIOLATION && conflictsOf(error).length === 0;
}
