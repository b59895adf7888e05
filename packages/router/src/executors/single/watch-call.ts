import { sqlStateOf, YardError } from '@pgyard/errors';
import { unsupported } from '@pgyard/planner';
import type { ShardMap } from '@pgyard/shard-map';
import pg from 'pg';
import type { Lease } from '../../cluster/nodes/lease';
import type { Job } from '../../session/job';
import type { Answer } from '../../session/request';

/** These hold what every shard needs alike. Tables that are not listed may differ, since only the home shard uses them. */
// prettier-ignore
const SHARED_CATALOGS = [
  'pg_proc', 'pg_rewrite', 'pg_enum', 'pg_operator', 'pg_cast', 'pg_collation', 'pg_extension', 'pg_authid',
  'pg_auth_members', 'pg_default_acl', 'pg_db_role_setting', 'pg_ts_config_map',
];

const counted = (what: string, oid: string): string => `pg_catalog.pg_stat_get_xact_${what}(${oid})`;
const changes = (oid: string): string =>
  ['inserted', 'updated', 'deleted'].map((what) => counted(`tuples_${what}`, oid)).join(' + ');

/** Why only running the statement can tell whether it keeps to the home shard's tables. A route has said so already. */
export function mustBeWatched({ effects, route }: Job): string | undefined {
  return route.key === undefined && route.shard === undefined ? effects.unread : undefined;
}

/**
 * Within a transaction on the home shard: fails the statement if it turns out to have used a sharded table, or changed
 * what other shards have a copy of. That comes before its own error, which may be due to the rows that it missed.
 */
export async function watchCall(
  { connection }: Lease,
  map: ShardMap,
  why: string,
  send: () => Promise<Answer>,
): Promise<Answer> {
  const sql = traceSql(map);
  const before = await connection.rows(`savepoint pgyard_watch; ${sql}`);
  if (before[0]?.[3] !== 'on') {
    throw unsupported(
      `${why}, and with track_counts off pgyard cannot tell which tables it uses.`,
      "turn track_counts on, or declare the function with the pool option functions: { name: 'home' }.",
    );
  }
  const check = async (ending: string): Promise<void> => {
    const after = await connection.rows(`${ending} pgyard_watch; ${sql}`);
    const [earlier, later] = [before, after].map((rows) => new Set(rows.map((row) => row.join())));
    const [kind, name] =
      after.find((row) => !earlier?.has(row.join())) ?? before.find((row) => !later?.has(row.join())) ?? [];
    if (kind) throw refusal(why, kind, name ?? '');
  };
  let answer: Answer;
  try {
    answer = await send();
  } catch (error) {
    if (sqlStateOf(error) !== undefined && !connection.failure) await check('rollback to');
    throw error;
  }
  await check('release');
  return answer;
}

/**
 * A row for each listed table and shared catalog, which changes if the transaction uses it. Locks alone would not do: it
 * may hold them already, and an exception handler gives them up. The counts stay, but miss what parallel workers do.
 */
function traceSql({ tables }: ShardMap): string {
  const listed = tables.filter(({ placement }) => placement.kind !== 'home');
  const array = (values: readonly string[]): string =>
    `pg_catalog.unnest(array[${values.map(pg.escapeLiteral).join()}]::pg_catalog.text[])`;
  const columns = [
    listed.map(({ schema }) => schema),
    listed.map(({ name }) => name),
    listed.map((one) => one.placement.kind),
  ];
  return `
    with recursive listed(oid, kind, name) as (
      select c.oid, kind, name from rows from (${columns.map(array).join()}) wanted(schema, name, kind)
      join pg_catalog.pg_class c on relname = name::pg_catalog.name
      where relnamespace = (select oid from pg_catalog.pg_namespace where nspname = schema::pg_catalog.name)
      union all select inhrelid, kind, name from listed join pg_catalog.pg_inherits on inhparent = listed.oid),
    locks as materialized (
      select relation, mode from pg_catalog.pg_locks where pid = pg_catalog.pg_backend_pid() and locktype = 'relation')
    select kind, name, pg_catalog.concat_ws(' ', oid, relfilenode, relacl, ${changes('c.oid')},
      case kind when 'sharded' then ${counted('numscans', 'c.oid')} + ${counted('tuples_fetched', 'c.oid')} + (
        select coalesce(pg_catalog.sum(${counted('numscans', 'indexrelid')}), 0) from pg_catalog.pg_index where indrelid = c.oid) end,
      array(select mode from locks where relation = c.oid
        and (kind = 'sharded' or mode not in ('AccessShareLock', 'RowShareLock')) order by 1)
    ), pg_catalog.current_setting('track_counts')
    from pg_catalog.json_to_recordset((select pg_catalog.json_agg(listed) from listed)) l(oid pg_catalog.oid, kind pg_catalog.text, name pg_catalog.text)
    join pg_catalog.pg_class c using (oid)
    union all
    select 'catalog', name, (${changes(`('pg_catalog.' || name)::pg_catalog.regclass`)})::pg_catalog.text, pg_catalog.current_setting('track_counts')
    from ${array(SHARED_CATALOGS)} name`;
}

function refusal(why: string, kind: string, name: string): YardError {
  if (kind === 'sharded') {
    return new YardError(
      'PGYARD_KEY_REQUIRED',
      `${why}, and on the home shard it has used the sharded table "${name}", where it missed the other shards' rows.`,
      "send that SQL as a statement of its own, or give the route { key } if it uses only that key's rows (docs/functions.md).",
    );
  }
  const what = kind === 'catalog' ? `an object in ${name}` : `the reference table "${name}"`;
  return unsupported(
    `${why}, and has changed ${what}, which every shard has, on the home shard only.`,
    'send that SQL as a statement of its own.',
  );
}
