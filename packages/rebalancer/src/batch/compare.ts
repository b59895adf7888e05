import { pause } from './pause';
import { checksum, isUsers, ownedSql } from '../cluster/tables';
import { BatchFailure, type BatchRun } from '../run/batch-run';
import type { Replication } from './replication';

/** Compares the batch's rows on the two shards as they were at one moment. Only taking the snapshots needs a pause. */
export async function compare(run: BatchRun, replication: Replication): Promise<void> {
  const { cluster, move, tracker } = run;
  const { tables, filter } = replication;
  await cluster.using(move.from, (source) =>
    cluster.using(move.to, async (target) => {
      const takeSnapshots = async (): Promise<void> => {
        const sql = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SELECT';
        await Promise.all([source.quickRows(sql), target.quickRows(sql)]);
      };
      await pause(run, replication, { prepare: (locker) => replication.checkTables(locker), during: takeSnapshots });
      let rows = 0;
      for (const table of tables) {
        // Any row that has a parent may yet be given one in the batch, so all of their copies must be right.
        const [given, taken] = table.path
          ? ['true', `NOT ${ownedSql(cluster.map, table, move.to)}`]
          : [filter(table), filter(table)];
        const sums = [checksum(source, table, given), checksum(target, table, taken)] as const;
        const [original, copy] = await Promise.all(sums).catch(async (error: unknown) => {
          await replication.checkTables();
          throw error;
        });
        if (isUsers(table)) rows += original.rows;
        if (original.rows === copy.rows && original.sum === copy.sum) continue;
        throw new BatchFailure(
          'PGYARD_CHECKSUM_MISMATCH',
          `the copy of ${table.sql} on ${target.label} (${copy.rows} rows) differs from the original (${original.rows} rows).`,
          'the batch was undone. Stop whatever writes to that shard without pgyard, and run the command again.',
        );
      }
      await tracker.copied(rows);
    }),
  );
}
