import type { AdminConnection } from '@pgyard/connection';

import type { LogEntry } from './snapshot';

// One witness can serve several clusters, whose shards may have the same names.
const LOG_SQL = `
  SELECT name AS shard, step.at, step.message
  FROM pgyard_witness.shard, jsonb_to_recordset(record -> 'steps') step(at float8, message text)
  WHERE system_id = ANY ($1) ORDER BY step.at`;

/** The steps that failover monitors have recorded for those servers. Unlike a monitor, it writes nothing. */
export async function readWitnessLog(witness: AdminConnection, systemIds: readonly string[]): Promise<LogEntry[]> {
  if ((await witness.rows(`SELECT WHERE to_regclass('pgyard_witness.shard') IS NOT NULL`)).length === 0) return [];
  const steps = await witness.rows<Omit<LogEntry, 'at'> & { at: number }>(LOG_SQL, [systemIds]);
  return steps.map((step) => ({ ...step, at: new Date(step.at).toISOString() }));
}
