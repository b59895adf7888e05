import type { AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import { escapeIdentifier } from 'pg';

import type { Findings } from '../findings';
import { formatTableName, tableSql, type TableName } from '../table-name';
import type { FoundTable, TableCopy } from './check-tables';
import type { ClusterSessions } from './shard-sessions';
import { sameTable, type TableFacts } from './table-facts';

/** An empty reference table that is to be filled from the home shard. */
export interface PendingCopy extends TableCopy {
  readonly rows: number;
}

interface Digest {
  readonly rows: number;
  readonly sum: string;
}

/** Refuses copies that differ from the home shard's, and returns the empty ones that can be filled. */
export async function checkReferenceTable(
  table: FoundTable,
  shards: ClusterSessions,
  map: ShardMap,
  findings: Findings,
): Promise<PendingCopy[]> {
  const name = formatTableName(table);
  const [home, ...others] = shards;
  const read = ({ shard: { primary } }: TableCopy): Promise<Digest> =>
    primary.transaction(() => digest(primary, table));
  const original = table.copies.find((copy) => copy.shard === home);
  const wanted = original ? await read(original) : { rows: 0, sum: '0' };
  const pending: PendingCopy[] = [];
  for (const shard of others) {
    const copy = table.copies.find((candidate) => candidate.shard === shard);
    const found = copy && (await read(copy));
    if (!found && wanted.rows > 0 && ownsKeys(map, shard.name)) {
      const message = `the reference table "${name}" has rows on the home shard, and does not exist on shard ${shard.name}.`;
      findings.refuse('PGYARD_SHARDS_DIFFER', message, 'create it there, empty. This command then copies the rows.');
    } else if (copy && found?.rows === 0 && wanted.rows > 0) {
      pending.push({ ...copy, rows: wanted.rows });
    } else if (found && found.sum !== wanted.sum) {
      findings.refuse(
        'PGYARD_SHARDS_DIFFER',
        `the reference table "${name}" differs between the home shard (${wanted.rows} rows) and shard ${shard.name} (${found.rows} rows).`,
        `put the right rows on the home shard and empty the table on shard ${shard.name}. This command then copies them.`,
      );
    }
  }
  return pending;
}

/** Fills empty tables from the home shard. Both sessions are in a transaction, so all come from one snapshot. */
export async function copyReferenceTables(
  home: AdminConnection,
  target: AdminConnection,
  tables: readonly TableFacts[],
  map: ShardMap,
): Promise<void> {
  const setTriggers = async (state: 'ENABLE' | 'DISABLE'): Promise<void> => {
    for (const table of tables) {
      for (const trigger of table.triggers) {
        await target.rows(`ALTER TABLE ${tableSql(table)} ${state} TRIGGER ${escapeIdentifier(trigger)}`);
      }
    }
  };
  await target.rows(`LOCK ${tables.map(tableSql).join(', ')} IN EXCLUSIVE MODE; SET CONSTRAINTS ALL DEFERRED`);
  const isCopied = ({ schema, name }: TableName): boolean => map.placementOf(schema, name).kind === 'reference';
  // A foreign key to any other table crosses shards, and the home shard has checked it.
  if (map.format >= 2 && !tables.every(({ references }) => references.every(isCopied))) {
    await target.rows(`SELECT set_config('session_replication_role', 'replica', true)
      WHERE has_parameter_privilege('session_replication_role', 'SET')`);
  }
  // The triggers fired when the rows were first written.
  await setTriggers('DISABLE');
  for (const table of referencedFirst(tables)) {
    const stored = table.columns.filter((column) => !column.generated);
    const columns = stored.map((column) => escapeIdentifier(column.name)).join(', ');
    await target.copy(
      home,
      `COPY (SELECT ${columns} FROM ${tableSql(table)}) TO STDOUT`,
      `COPY ${tableSql(table)} (${columns}) FROM STDIN`,
    );
  }
  await target.rows('SET CONSTRAINTS ALL IMMEDIATE');
  await setTriggers('ENABLE');
  for (const table of tables) {
    if ((await digest(home, table)).sum === (await digest(target, table)).sum) continue;
    throw new YardError(
      'PGYARD_SHARDS_DIFFER',
      `the copy of "${formatTableName(table)}" on ${target.label} came out different, and was undone.`,
      'stop whatever else writes to that table, and run the command again.',
    );
  }
}

// A sum, so that the order of the rows does not matter and memory stays constant.
export async function digest(node: AdminConnection, table: TableName): Promise<Digest> {
  return node.row<Digest>(`
    SELECT count(*)::float8 AS rows,
      coalesce(sum(('x' || left(encode(sha256(textsend(ROW(t.*)::text)), 'hex'), 16))::bit(64)::int8), 0)::text AS sum
    FROM ${tableSql(table)} t`);
}

function ownsKeys(map: ShardMap, shard: string): boolean {
  return map.tables.some(({ placement }) => placement.kind === 'sharded' && map.ownersOf(placement).includes(shard));
}

// A partition gets its rows through its parent.
function referencedFirst(tables: readonly TableFacts[]): TableFacts[] {
  const seen = new Set<TableFacts>();
  const visit = (table: TableFacts): TableFacts[] => {
    if (seen.has(table) || table.parents.length > 0) return [];
    seen.add(table);
    const referenced = tables.filter((other) => table.references.some((name) => sameTable(name, other)));
    return [...referenced.flatMap(visit), table];
  };
  return tables.flatMap(visit);
}
