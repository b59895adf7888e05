import type { AdminConnection } from '@pgyard/connection';

import { digest } from '../init/reference-tables';
import { formatTableName, tableSql, type TableName } from '../table-name';
import { readOnly, type Examination } from './examination';
import { persistent } from './persistent';

/** A write that is on its way to the copies makes them differ for a moment, so a difference must last. */
export async function checkReferences({ map, primaries, onEach, report }: Examination): Promise<void> {
  const home = primaries.find(({ shard }) => shard === map?.home);
  if (!map || !home || primaries.length < 2) return;
  const tables = map.tables.filter(({ placement }) => placement.kind === 'reference');
  for (const table of tables) {
    const originals = new Set<string | undefined>();
    const differing = await persistent(async () => {
      const digests = await onEach(primaries, (session) => digestIfThere(session, table));
      const original = digests.get(home);
      originals.add(original?.sum);
      return [...digests].flatMap(([{ shard }, copy]) =>
        original && copy && copy.sum !== original.sum ? [{ id: shard, rows: copy.rows, wanted: original.rows }] : [],
      );
    });
    for (const { id: shard, rows, wanted } of differing) {
      const name = `the reference table "${formatTableName(table)}"`;
      if (originals.size > 1) {
        const message = `${name} kept changing, and never matched its copy on shard ${shard}.`;
        report('warning', message, 'run this again while it is not being written.');
        continue;
      }
      report(
        'error',
        `${name} differs between the home shard (${wanted} rows) and shard ${shard} (${rows} rows).`,
        `put the right rows on the home shard, empty the table on shard ${shard}, and run "pgyard init" again to copy them. Run tools that write it with "pgyard run -- COMMAND".`,
      );
    }
  }
}

// The check of the schema reports a table that is missing.
function digestIfThere(session: AdminConnection, table: TableName): Promise<{ rows: number; sum: string } | undefined> {
  return readOnly(session, async () => {
    const found = await session.rows('SELECT WHERE to_regclass($1) IS NOT NULL', [tableSql(table)]);
    return found.length === 0 ? undefined : digest(session, table);
  });
}
