import { sqlStateOf } from '@pgyard/errors';
import { ShardMap, type MapDocument } from '@pgyard/shard-map';
import { MOVE_FENCE } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { AS_TEXT, type Connection, type TextRows } from '../../driver/connection';

/** What a node says to work that was planned on some version of the map. */
export interface Verdict {
  /** No cutover is holding new work back. */
  readonly isOpen: boolean;
  /** Set if that version is too old. */
  readonly newer: ShardMap | undefined;
  readonly isPooled: boolean;
  /** The connection's default isolation level keeps one snapshot for a whole transaction. */
  readonly keepsSnapshot: boolean;
}

// Any role can take an advisory lock, but only one that may change the fence can be a mover.
const IS_OPEN_SQL = `select case when pg_catalog.pg_try_advisory_xact_lock_shared(${MOVE_FENCE.cutoverLock}) then true else not exists (
  select from pg_catalog.pg_locks l, pg_catalog.pg_stat_get_activity(l.pid) a, pg_catalog.pg_class c
  where l.locktype = 'advisory' and l.mode = 'ExclusiveLock' and l.objsubid = 1 and l.pid is not null
    and l.classid = '${MOVE_FENCE.cutoverLock >> 32n}' and l.objid = '${MOVE_FENCE.cutoverLock & 0xffff_ffffn}'
    and c.oid = pg_catalog.to_regclass('pgyard.fence')::pg_catalog.oid and pg_catalog.pg_has_role(a.usesysid, c.relowner, 'MEMBER')) end`;

const NO_FENCE = ['42P01', '3F000'];

/** Runs `first`, tries the cutover lock and reads the minimum version in one round trip, outside any transaction. */
export async function askMinimumVersion(connection: Connection, version: number, first = 'select'): Promise<Verdict> {
  // The read needs a snapshot from after the lock was tried, hence a statement of its own and this isolation level.
  const text = `set transaction isolation level read committed; ${first};
    ${IS_OPEN_SQL};
    select floor, case when floor > ${version} then document end, pg_catalog.pg_backend_pid(),
      pg_catalog.current_setting('default_transaction_isolation') from pgyard.fence`;
  let results: { rows: TextRows }[];
  try {
    const running: Promise<pg.QueryResult | pg.QueryResult[]> = connection.run({
      text,
      rowMode: 'array',
      types: AS_TEXT,
    });
    results = (await running) as pg.QueryResult[];
  } catch (error) {
    // No move has touched a shard that lacks the table. The lock of `first` outlasts the error.
    if (!NO_FENCE.includes(sqlStateOf(error) ?? '')) throw error;
    return { isOpen: true, newer: undefined, isPooled: false, keepsSnapshot: false };
  }
  const [minimum, document, pid, isolation] = results.at(-1)?.rows[0] ?? [];
  return {
    isOpen: results.at(-2)?.rows[0]?.[0] === 't',
    newer: document ? new ShardMap(Number(minimum), JSON.parse(document) as MapDocument) : undefined,
    isPooled: Number(pid) !== connection.processId,
    keepsSnapshot: !isolation?.startsWith('read'),
  };
}
