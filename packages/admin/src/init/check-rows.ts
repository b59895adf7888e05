import type { KeyType, ShardedPlacement, ShardMap } from '@pgyard/shard-map';
import { escapeIdentifier } from 'pg';

import type { Findings } from '../findings';
import { formatTableName, tableSql } from '../table-name';
import { keyTypeIn, type FoundTable, type TableCopy } from './check-tables';

export async function holdsRows({ shard: { primary }, facts }: TableCopy): Promise<boolean> {
  const rows = await primary.transaction(() => primary.rows(`SELECT FROM ${tableSql(facts)} LIMIT 1`));
  return rows.length > 0;
}

/** Refuses rows of a sharded table that `map` would look for on another shard, or on none. */
export async function checkRowsOwned(
  table: FoundTable,
  placement: ShardedPlacement,
  map: ShardMap,
  findings: Findings,
): Promise<void> {
  const name = formatTableName(table);
  const key = escapeIdentifier(placement.key);
  for (const { shard, facts } of table.copies) {
    // The table's own checks have refused any other key.
    const owned = map.ownershipSql(placement, keyTypeIn(facts, placement) as KeyType, shard.name, key);
    const [unowned] = await shard.primary.transaction(() =>
      shard.primary.rows<{ key: string | null }>(
        `SELECT ${key}::text AS key FROM ${tableSql(table)} WHERE NOT ${owned} LIMIT 1`,
      ),
    );
    if (unowned?.key === null) {
      const message = `"${name}" on shard ${shard.name} has rows whose shard key "${placement.key}" is NULL.`;
      const hint =
        shard.name === map.home
          ? 'add "nulls": "home" to its entry, which keeps such rows on the home shard, or give each row a key.'
          : 'only the home shard can have such rows. Give each row a key.';
      findings.refuse('PGYARD_ROWS_MISPLACED', message, hint);
    } else if (unowned) {
      findings.refuse(
        'PGYARD_ROWS_MISPLACED',
        `"${name}" on shard ${shard.name} has rows that this shard would not own, such as "${placement.key}" = ${JSON.stringify(unowned.key)}.`,
        unownedRowHint(placement, shard.name, map),
      );
    }
  }
}

function unownedRowHint(placement: ShardedPlacement, shard: string, map: ShardMap): string {
  if (placement.distribution !== 'hash') {
    return `in distribution "${placement.distribution}", give each key to the shard that holds its rows now.`;
  }
  return shard === map.home
    ? 'the virtual shards are already spread. List the table while it is empty, then load its rows through the pool.'
    : 'start with all rows on the home shard, and the sharded tables empty on the others.';
}
