import type { Findings } from '@pgyard/admin';
import type { Batch, ShardMap, ShardName } from '@pgyard/shard-map';
import { unenforceableConstraints } from '@pgyard/shard-map/internal';

import { identityFor, isMatchedByValues } from '../replication/replica-identity';
import { isLeftToRouters, separatedRows, readForeignKeys, type End } from '../constraints/foreign-keys';
import { canCompareRows } from '../constraints/row-values';
import type { MoverConnection } from '../cluster/mover-connection';
import { hasParent, isSharded } from '../cluster/row-key';
import { ownedSql, type Table } from '../cluster/tables';

/** Checks that logical replication can carry these tables, and that publishing them breaks no write. */
export async function checkSourceTables(
  source: MoverConnection,
  tables: readonly Table[],
  findings: Findings,
): Promise<void> {
  for (const table of tables) {
    const refuse = (problem: string, hint: string): void =>
      findings.refuse('PGYARD_TABLE_UNMOVABLE', `${table.sql} on ${source.label} ${problem}.`, hint);
    const key = table.columns.find(({ name }) => name === table.key?.placement.key);
    if (table.kind !== 'r') refuse('is a foreign table', 'detach it.');
    else if (!table.isLogged) refuse('is unlogged', `run ALTER TABLE ${table.sql} SET LOGGED.`);
    else if (isSharded(table) && !hasParent(table) && (!table.key || key?.generated)) {
      refuse(
        'has a shard key that is missing or generated',
        'shard it by an ordinary column of a key type (docs/configuration.md#key-types).',
      );
    } else {
      const identity = identityFor(table);
      if (identity.kind === 'none') {
        findings.refuse(
          'PGYARD_NO_REPLICA_IDENTITY',
          `${table.sql} on ${source.label} ${identity.problem}.`,
          identity.hint,
        );
      } else if (table.isOwner && (await cannotFollowChanges(source, table))) {
        findings.warn(`${describeUnmatchable(table)}, so an UPDATE or DELETE of one during the copy undoes the batch.`);
      }
    }
  }
}

/** Whether the target would fail to find the row that an UPDATE or DELETE is for. */
export async function cannotFollowChanges(server: MoverConnection, table: Table): Promise<boolean> {
  return isMatchedByValues(table) && !(await canCompareRows(server, table));
}

export function describeUnmatchable({ sql }: Table): string {
  return `the rows of ${sql} have no unique index, and a column that cannot be compared, such as one of type json`;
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

/** Foreign keys that could not hold on several shards in catalog format 1, whatever their rows. */
export async function checkForeignKeys(
  source: MoverConnection,
  map: ShardMap,
  batches: readonly Batch[],
  findings: Findings,
): Promise<void> {
  const isSpread = ({ table }: End): boolean => table !== undefined && isSharded(table);
  for (const key of await readForeignKeys(source, map)) {
    const { name, child, parent } = key;
    if (isLeftToRouters(key, map) || (isSpread(child) ? parent.table : !isSpread(parent))) continue;
    const rows = await separatedRows(source, key, map, batches);
    findings.refuse(
      'PGYARD_TABLE_UNMOVABLE',
      `the foreign key "${name}" from ${child.sql} to ${parent.sql} would cross shards once rows have moved${rows ? `, as for ${rows}` : ''}.`,
      'run "pgyard upgrade", after which routers enforce it. Or shard both tables by the same key, list the table that it points to as a reference table, or drop it.',
    );
  }
  for (const { problem, wayOut } of await unenforceableConstraints(source, map)) {
    findings.warn(`${problem} The way out: ${wayOut}`);
  }
}

/** Refuses rows from before their table had its key that still lack one. A move would hide them. */
export async function checkKeysGiven(
  server: MoverConnection,
  tables: readonly Table[],
  findings: Findings,
): Promise<void> {
  for (const { sql, key, notNull } of tables) {
    if (!key || key.placement.nulls || notNull.includes(key.placement.key)) continue;
    if ((await server.rows(`SELECT FROM ONLY ${sql} WHERE ${key.sql} IS NULL LIMIT 1`)).length === 0) continue;
    findings.refuse(
      'PGYARD_STRAY_ROWS',
      `${sql} on ${server.label} has rows whose shard key is NULL.`,
      'give each a key, or add "nulls": "home" to the table in pgyard.json and run "pgyard init".',
    );
  }
}

/** Refuses unowned rows, which the move would mistake for its own copies and delete. */
export async function checkNoUnownedRows(
  server: MoverConnection,
  shard: ShardName,
  tables: readonly Table[],
  map: ShardMap,
  findings: Findings,
): Promise<void> {
  for (const table of tables.filter(isSharded)) {
    const unowned = await server.rows(`SELECT FROM ONLY ${table.sql} WHERE NOT ${ownedSql(map, table, shard)} LIMIT 1`);
    if (unowned.length === 0) continue;
    const message = `${table.sql} on ${server.label} holds rows that this shard does not own${hasParent(table) ? ', or whose parent is not there' : ''}.`;
    findings.refuse(
      'PGYARD_STRAY_ROWS',
      message,
      'delete them, or put them on their owner. "pgyard verify" finds them.',
    );
  }
}
