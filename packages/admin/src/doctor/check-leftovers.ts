import { readMap } from '@pgyard/shard-map';
import { escapeLiteral } from 'pg';

import { MAP_LOCK } from '../init/init-cluster';
import { formatBytes } from '../format-bytes';
import { describeMove } from '../watch/describe-move';
import { readOnly, rowsOn, type Examination } from './examination';
import { persistent } from './persistent';

const SLOTS_SQL = `
  SELECT slot_name::text AS id, coalesce(pg_wal_lsn_diff(
    CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END, restart_lsn), 0)::float8 AS bytes
  FROM pg_replication_slots s
  WHERE NOT active AND coalesce(database, current_database()) = current_database()
    AND to_jsonb(s) ->> 'synced' IS DISTINCT FROM 'true'`;

const PREPARED_SQL = `
  SELECT gid AS id, round(extract(epoch FROM now() - prepared))::int AS seconds
  FROM pg_prepared_xacts WHERE database = current_database()`;

const MOVER_SQL = `
  SELECT FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1 AND granted
    AND (classid::int8 << 32 | objid::int8) = ${MAP_LOCK}
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

export async function checkMoves({ map, primaries, onEach, report }: Examination): Promise<void> {
  const home = primaries.filter(({ shard }) => shard === map?.home);
  await onEach(home, async (session) => {
    const abandoned = await persistent(() =>
      readOnly(session, async () => {
        const { version, document } = await readMap(session);
        const hasMover = (await session.rows(MOVER_SQL)).length > 0;
        return document.move && !hasMover ? [{ id: String(version), move: document.move }] : [];
      }),
    );
    for (const { move } of abandoned) {
      const message = `a move was interrupted, and nothing is finishing it. ${describeMove(move)}.`;
      report('warning', message, 'run "pgyard rebalance" to finish it, or "pgyard abort".');
    }
  });
}

export async function checkSlots({ map, nodes, onEach, report }: Examination): Promise<void> {
  await onEach(nodes, async (session) => {
    for (const { id, bytes } of await persistent(() => rowsOn<{ id: string; bytes: number }>(session, SLOTS_SQL))) {
      const isOfTheMove = map?.document.move !== undefined && /^(pgyard|pg_\d+_sync)/.test(id);
      report(
        'warning',
        `nothing reads the replication slot "${id}" on ${session.label}. It keeps ${formatBytes(bytes)} of WAL, and all that follows.`,
        isOfTheMove
          ? 'run "pgyard rebalance" to finish the move, or "pgyard abort".'
          : `start what should read it, or run SELECT pg_drop_replication_slot(${escapeLiteral(id)}) there.`,
      );
    }
  });
}

export async function checkPrepared({ map, primaries, onEach, report }: Examination): Promise<void> {
  await onEach(primaries, async (session) => {
    const left = await persistent(() => rowsOn<{ id: string; seconds: number }>(session, PREPARED_SQL));
    for (const { id, seconds } of left) {
      const message = `the transaction "${id}" has been prepared on ${session.label} for ${seconds} s. It keeps its locks, and holds back vacuum.`;
      if (map && id.startsWith(`pgyard:${map.clusterId}:`)) report('error', message, 'run "pgyard recover".');
      else report('warning', message, 'it is not of this cluster. Have its owner run COMMIT or ROLLBACK PREPARED.');
    }
  });
}
