import { setTimeout as sleep } from 'node:timers/promises';

import { formatBytes } from '../format-bytes';
import { rowOn, type Examination } from './examination';

/** The default of the pool's `maxLagMs`. */
const MAX_LAG_MS = 5000;
const LOOK_EVERY_MS = 100;

interface Replay {
  readonly behind: number;
  readonly isPaused: boolean;
  readonly isStreaming: boolean;
}

const REPLAY_SQL = `
  SELECT pg_wal_lsn_diff($1, pg_last_wal_replay_lsn())::float8 AS behind, pg_is_wal_replay_paused() AS "isPaused",
    EXISTS (SELECT FROM pg_stat_wal_receiver WHERE coalesce(status, 'streaming') = 'streaming') AS "isStreaming"`;

export async function checkReplication({ nodes, primaries, onEach, report }: Examination): Promise<void> {
  const flushed = await onEach(primaries, (session) =>
    rowOn<{ lsn: string }>(session, 'SELECT pg_current_wal_flush_lsn()::text AS lsn'),
  );
  const replicas = nodes.filter(({ isPrimary }) => !isPrimary);
  await onEach(replicas, async (session, { shard }) => {
    const [, position] = [...flushed].find(([primary]) => primary.shard === shard) ?? [];
    if (!position) return;
    const deadline = performance.now() + MAX_LAG_MS;
    const look = (): Promise<Replay> => rowOn<Replay>(session, REPLAY_SQL, [position.lsn]);
    let replay = await look();
    while (!replay.isPaused && (replay.behind > 0 || !replay.isStreaming) && performance.now() < deadline) {
      await sleep(LOOK_EVERY_MS);
      replay = await look();
    }
    if (replay.isPaused) {
      report('warning', `${session.label} has paused its replay.`, 'run SELECT pg_wal_replay_resume() there.');
    } else if (!replay.isStreaming) {
      report('warning', `${session.label} is not streaming.`, 'see its log, and check its primary_conninfo.');
    } else if (replay.behind > 0) {
      report(
        'warning',
        `${session.label} lags by more than ${MAX_LAG_MS / 1000} s and ${formatBytes(replay.behind)}, so it gets no reads.`,
        'end long statements there that hold up replay, or give it faster disks.',
      );
    }
  });
}
