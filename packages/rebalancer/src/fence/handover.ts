import type { KeyType, ShardMap, ShardName } from '@pgyard/shard-map';
import {
  IS_MAP_VERSION_LOCK_SQL,
  keyTypesIn,
  mapVersionLockClass,
  ownsFunction,
  ownsSql,
  SQL_TYPES,
} from '@pgyard/shard-map/internal';
import { escapeLiteral } from 'pg';

import type { MoverConnection } from '../cluster/mover-connection';

/** The target stops waiting for a mover that has been silent for this much longer than a pause may take. */
const FROZEN_MS = 5000;

/** No distribution has this name. Asked about it, a handover's `pgyard.owns` says whether the batch has been cut over. */
const THE_BATCH = '';

/** SQL that is true on a target from the cutover until its `pgyard.owns` is next written. */
export const IS_HANDED_OVER_SQL = ownsSql(THE_BATCH, 'integer', '0');

export interface Handover {
  readonly to: ShardName;
  readonly before: ShardMap;
  readonly after: ShardMap;
  /** The transaction id from `openCommitMarker`. */
  readonly commitMarker: string;
}

/**
 * Begins the commit marker, and gives its id: a transaction on the target that commits only after the source has. Any
 * session can read its status, whatever that session's snapshot.
 */
export async function openCommitMarker(target: MoverConnection, maxPauseMs: number): Promise<string> {
  await target.query(`BEGIN; SET LOCAL idle_in_transaction_session_timeout = ${Math.ceil(maxPauseMs + FROZEN_MS)}`);
  return (await target.row<{ id: string }>('SELECT pg_current_xact_id()::text AS id')).id;
}

/**
 * Makes the target's guards accept a batch's keys only on proof that the source has given them up: a committed marker,
 * or a map-version lock of the new map, which only the source's commit makes known. It lasts until `pgyard.owns` is
 * next written.
 */
export async function writeHandover(target: MoverConnection, handover: Handover): Promise<void> {
  const functions = keyTypesIn(handover.after.format).map(
    (type) => `CREATE OR REPLACE FUNCTION ${ownsFunction(type)}(text, ${SQL_TYPES[type]}) RETURNS boolean
      LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS ${escapeLiteral(ownsBody(type, handover))}`,
  );
  await target.query(functions.join(';\n'));
}

function ownsBody(type: KeyType, { to, before, after, commitMarker }: Handover): string {
  const named = after.document.distributions.filter(({ keyType }) => keyType === type).map(({ name }) => name);
  const branches = ['hash', ...named].map((distribution) => {
    const owned = (map: ShardMap): string =>
      map.ownershipSql({ kind: 'sharded', key: 'key', distribution }, type, to, '$2');
    return `IF $1 = ${escapeLiteral(distribution)} THEN had := ${owned(before)}; has := ${owned(after)}; END IF;`;
  });
  // In doubt it raises an error. On false, an UPDATE would silently skip a row that may be this shard's by now.
  return `DECLARE had boolean := false; has boolean := $1 = ${escapeLiteral(THE_BATCH)}; outcome text;
    BEGIN
      ${branches.join('\n')}
      IF had OR has IS NOT TRUE THEN RETURN has; END IF;
      LOOP
        outcome := pg_xact_status(${escapeLiteral(commitMarker)});
        IF outcome = 'committed' THEN RETURN true; END IF;
        IF EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND ${IS_MAP_VERSION_LOCK_SQL}
                   AND classid::int8 = ${mapVersionLockClass(after.version)}) THEN RETURN true; END IF;
        EXIT WHEN outcome IS DISTINCT FROM 'in progress';
        PERFORM pg_sleep(0.005);
      END LOOP;
      RAISE object_not_in_prerequisite_state USING
        MESSAGE = ${escapeLiteral(`shard "${to}" cannot tell whether it owns this row, since a move was interrupted in its cutover`)},
        HINT = 'Run the interrupted pgyard command again, or "pgyard abort".';
    END`;
}
