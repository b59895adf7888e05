import { rowOn, type Examination } from './examination';

/** A subscription needs one of each for itself, and one for the table that it is copying. */
const NEEDED_BY_A_MOVE = 2;

interface Settings {
  readonly preparedTransactions: number;
  readonly walLevel: string;
  readonly autovacuum: boolean;
  readonly waitsInVain: boolean;
  readonly free: Readonly<Record<string, number>>;
}

// A move's own slots and senders count as free.
const SETTINGS_SQL = `
  SELECT current_setting('max_prepared_transactions')::int AS "preparedTransactions",
    current_setting('wal_level') AS "walLevel",
    current_setting('autovacuum')::bool AND current_setting('track_counts')::bool AS autovacuum,
    NOT pg_is_in_recovery() AND current_setting('synchronous_standby_names') <> ''
      AND current_setting('synchronous_commit') NOT IN ('off', 'local')
      AND NOT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state IS DISTINCT FROM 'async') AS "waitsInVain",
    json_build_object(
      'max_replication_slots', current_setting('max_replication_slots')::int
        - (SELECT count(*) FROM pg_replication_slots WHERE slot_name !~ '^(pgyard|pg_\\d+_sync)'),
      'max_wal_senders', current_setting('max_wal_senders')::int
        - (SELECT count(*) FROM pg_stat_replication WHERE application_name !~ '^(pgyard|pg_\\d+_sync)'),
      'max_logical_replication_workers', current_setting('max_logical_replication_workers')::int) AS free`;

/** Replicas are held to the same settings, since any of them may become the primary. */
export async function checkSettings({ map, nodes, onEach, report }: Examination): Promise<void> {
  await onEach(nodes, async (session) => {
    const { label } = session;
    const settings = await rowOn<Settings>(session, SETTINGS_SQL);
    if (!settings.autovacuum) {
      report('warning', `${label} does not vacuum by itself.`, 'turn autovacuum and track_counts on, and reload.');
    }
    if (settings.waitsInVain) {
      report(
        'error',
        `${label} has synchronous_standby_names set and no such standby, so its commits hang.`,
        'start the standby, or correct its name in that setting.',
      );
    }
    if (!map) return;
    if (map.shards.length > 1 && settings.preparedTransactions === 0) {
      report(
        'error',
        `${label} has max_prepared_transactions = 0, so DDL and transactions that write several shards are refused.`,
        'set it to max_connections on every node, replicas first, and restart them.',
      );
    }
    if (settings.walLevel !== 'logical') {
      const message = `${label} has wal_level = ${settings.walLevel}, so no rows can be moved off it.`;
      report('warning', message, 'set wal_level = logical, and restart it.');
    }
    for (const [name, free] of Object.entries(settings.free)) {
      if (free >= NEEDED_BY_A_MOVE) continue;
      const message = `${label} has ${free} of ${name} to spare, and a move needs ${NEEDED_BY_A_MOVE}.`;
      report('warning', message, `raise ${name}, on replicas first, and restart.`);
    }
  });
}
