import type { Findings } from '@pgyard/admin';
import type { Batch, ShardMap, ShardName } from '@pgyard/shard-map';
import { unenforceableConstraints } from '@pgyard/shard-map/internal';

import { identityFor } from '../replication/replica-identity';
import { separatedRows, readForeignKeys, type End } from '../constraints/foreign-keys';
import type { MoverConnection } from '../cluster/mover-connection';
import { ownedSql, type Table } from '../cluster/tables';

/** Checks that logical replication can carry these tables, and that publishing them breaks no write. */
export function checkSourceTables(source: MoverConnection, tables: readonly Table[], findings: Findings): void {
  for (const table of tables) {
    const refuse = (problem: string, hint: string): void =>
      findings.refuse('PGYARD_TABLE_UNMOVABLE', `${table.sql} on ${source.label} ${problem}.`, hint);
    const key = table.columns.find(({ name }) => name === table.key?.placement.key);
    if (table.kind !== 'r') refuse('is a foreign table', 'detach it.');
    else if (!table.isLogged) refuse('is unlogged', `run ALTER TABLE ${table.sql} SET LOGGED.`);
    else if (table.placement.kind === 'sharded' && (!key || key.generated)) {
      refuse(
        'has a shard key that is missing or generated',
        'shard it by an ordinary column of a key type (docs/configuration.md#key-types).',
      );
    } else {
      const identity = identityFor(table, source.facts.major);
      if (identity.kind === 'none') {
        findings.refuse(
          'PGYARD_NO_REPLICA_IDENTITY',
          `${table.sql} on ${source.label} ${identity.problem}.`,
          identity.hint,
        );
      }
    }
  }
}

/** Checks, on either shard, that the mover owns the tables and that no trigger fires for replicated rows. */
export function checkOwnTables(server: MoverConnection, tables: readonly Table[], findings: Findings): void {
  for (const { sql, isOwner, replicaTriggers } of tables) {
    if (!isOwner) {
      const message = `on ${server.label}, the role "${server.facts.user}" does not own ${sql}.`;
      findings.refuse('PGYARD_RIGHTS', message, "use a superuser, or a member of the owner's role.");
    }
    for (const trigger of replicaTriggers) {
      const message = `the trigger "${trigger}" of ${sql} on ${server.label} would fire again for rows that move.`;
      findings.refuse('PGYARD_TABLE_UNMOVABLE', message, 'enable it with plain ENABLE TRIGGER, not ALWAYS or REPLICA.');
    }
  }
}

/** Foreign keys that could not hold on several shards, whatever their rows. */
export async function checkForeignKeys(
  source: MoverConnection,
  map: ShardMap,
  batches: readonly Batch[],
  findings: Findings,
): Promise<void> {
  const isSharded = ({ table }: End): boolean => table?.placement.kind === 'sharded';
  for (const key of await readForeignKeys(source, map)) {
    const { name, child, parent } = key;
    if (isSharded(child) ? parent.table : !isSharded(parent)) continue;
    const rows = await separatedRows(source, key, map, batches);
    findings.refuse(
      'PGYARD_TABLE_UNMOVABLE',
      `the foreign key "${name}" from ${child.sql} to ${parent.sql} would cross shards once rows have moved${rows ? `, as for ${rows}` : ''}.`,
      'shard both tables by the same key, list the table that it points to as a reference table, or drop it.',
    );
  }
  for (const { problem, wayOut } of await unenforceableConstraints(source, map)) {
    findings.warn(`${problem} The way out: ${wayOut}`);
  }
}

/** Refuses unowned rows on the target, which the move would mistake for its own copies. */
export async function checkNoUnownedRows(
  target: MoverConnection,
  shard: ShardName,
  tables: readonly Table[],
  map: ShardMap,
  findings: Findings,
): Promise<void> {
  for (const table of tables.filter(({ key }) => key)) {
    const unowned = await target.rows(`SELECT FROM ONLY ${table.sql} WHERE NOT ${ownedSql(map, table, shard)} LIMIT 1`);
    if (unowned.length === 0) continue;
    const message = `${table.sql} on ${target.label} holds rows that this shard does not own.`;
    findings.refuse(
      'PGYARD_STRAY_ROWS',
      message,
      'delete them, or put them on their owner. "pgyard verify" finds them.',
    );
  }
}
