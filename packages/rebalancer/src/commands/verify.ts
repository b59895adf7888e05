import { checkKeysEverywhere, checkParentKeys, crossingFaults, Findings, verifyClaims } from '@pgyard/admin';
import type { ShardName } from '@pgyard/shard-map';
import { moveUnderWay, readMapVersion } from '@pgyard/shard-map/internal';
import { setTimeout as sleep } from 'node:timers/promises';
import { escapeIdentifier } from 'pg';

import { replicationName } from '../replication/subscription';
import { checkSchemaDrift } from '../check/schema-drift';
import { Cluster } from '../cluster/cluster';
import { danglingAcrossShards, shardsOf } from '../constraints/crossing-rows';
import { danglingRows, isLeftToRouters, readForeignKeys } from '../constraints/foreign-keys';
import type { Access } from '../options';
import type { MoverConnection } from '../cluster/mover-connection';
import { isSharded, placingColumns } from '../cluster/row-key';
import { checksum, ownedSql, readTables, type Table } from '../cluster/tables';

export interface VerifyReport {
  readonly mapVersion: number;
  readonly tables: readonly { readonly shard: ShardName; readonly table: string; readonly rows: number }[];
  readonly warnings: readonly string[];
}

/** A write to a reference table reaches its copies one after another, so a difference must last to count. */
const REFERENCE_TRIES = 10;
const REFERENCE_RETRY_MS = 50;

const LEFTOVERS_SQL = `SELECT 'slot' AS kind FROM pg_replication_slots WHERE slot_name = $1
  UNION ALL SELECT 'publication' FROM pg_publication WHERE pubname = $1
  UNION ALL SELECT 'subscription' FROM pg_subscription WHERE subname = $1`;

/** Reads every listed table on every shard. Throws unless each row is on its owner, and so only there, with what it points to. */
export function verify(access: Access): Promise<VerifyReport> {
  return Cluster.with(access, [], async (cluster) => {
    const { map } = cluster;
    if (map.document.move) throw moveUnderWay('rows are on two shards, and cannot be verified,');
    const findings = new Findings();
    const home = await cluster.primary(map.home);
    for (const { name } of map.shards) await checkParentKeys(await cluster.primary(name), map, findings);
    findings.stopIfRefused();
    const homeTables = await readTables(home, map);
    const tables: VerifyReport['tables'][number][] = [];
    for (const { name: shard } of map.shards) {
      const server = await cluster.primary(shard);
      if (server !== home) await checkSchemaDrift(home, server, map, findings);
      for (const table of await readTables(server, map)) {
        const columns = (one: Table | undefined): string | undefined => one?.columns.map(({ name }) => name).join();
        const isLikeHome = columns(homeTables.find(({ sql }) => sql === table.sql)) === columns(table);
        const rows = isSharded(table)
          ? await countOwned(server, table, ownedSql(map, table, shard), findings)
          : await compareCopy(isLikeHome ? home : server, server, table, findings);
        tables.push({ shard, table: table.sql, rows });
      }
      await checkKeysEverywhere(home, server, map, findings);
      await checkParents(cluster, shard, findings);
      for (const fault of await crossingFaults(server, map, shard)) findings.refuse('PGYARD_SHARDS_DIFFER', ...fault);
      for (const { kind } of await server.rows<{ kind: string }>(LEFTOVERS_SQL, [replicationName(cluster)])) {
        const message = `a move has left the ${kind} ${replicationName(cluster)} on ${server.label}.`;
        findings.refuse('PGYARD_MOVE_LEFTOVER', message, 'drop it.');
      }
    }
    if (map.format >= 2) await verifyClaims(cluster, findings);
    if ((await readMapVersion(home)) !== map.version)
      throw moveUnderWay('the map changed, and rows cannot be verified,');
    findings.stopIfRefused();
    return { mapVersion: map.version, tables, warnings: findings.warnings };
  });
}

async function countOwned(server: MoverConnection, table: Table, owned: string, findings: Findings): Promise<number> {
  const { sql } = table;
  const column = escapeIdentifier(placingColumns(table)[0] ?? '');
  const {
    rows,
    strays: unowned,
    example,
  } = await server.row<{ rows: number; strays: number; example: string | null }>(`
    SELECT count(*)::float8 AS rows, count(*) FILTER (WHERE NOT owned)::float8 AS strays, min(key::text) FILTER (WHERE NOT owned) AS example
    FROM (SELECT ${column} AS key, ${owned} AS owned FROM ONLY ${sql} OFFSET 0) placed`);
  if (unowned > 0) {
    findings.refuse(
      'PGYARD_STRAY_ROWS',
      `${sql} on ${server.label} has ${unowned} ${unowned === 1 ? 'row' : 'rows'} that this shard does not own, such as ${column} = ${example ?? 'NULL'}.`,
      'insert them through a pgyard pool if their owner lacks them, and delete them here.',
    );
  }
  return rows;
}

async function checkParents(cluster: Cluster, shard: ShardName, findings: Findings): Promise<void> {
  const { map } = cluster;
  const server = await cluster.primary(shard);
  for (const key of await readForeignKeys(server, map)) {
    const crosses = isLeftToRouters(key, map);
    if (crosses && !shardsOf(key.child, map).includes(shard)) continue;
    const rows = await (crosses ? danglingAcrossShards(cluster, shard, key) : danglingRows(server, key));
    if (rows === undefined) continue;
    const { name, child, parent } = key;
    const message = `${child.sql} on ${server.label} has rows whose foreign key "${name}" points to no row of ${parent.sql} ${crosses ? 'on any shard' : 'there'}: ${rows}.`;
    // One server too may have such rows under a key that is NOT VALID.
    if (!key.isValidated) findings.warn(message);
    else {
      const hint = `${crosses ? 'put back' : 'give them the shard key of'} the row that they point to, point them at another, or delete them.`;
      findings.refuse('PGYARD_DANGLING_ROWS', message, hint);
    }
  }
}

async function compareCopy(
  home: MoverConnection,
  server: MoverConnection,
  table: Table,
  findings: Findings,
): Promise<number> {
  for (let tries = 1; ; tries++) {
    const own = checksum(server, table, 'true');
    const [copy, original] = await Promise.all([own, server === home ? own : checksum(home, table, 'true')]);
    if (copy.sum === original.sum) return copy.rows;
    if (tries < REFERENCE_TRIES) {
      await sleep(REFERENCE_RETRY_MS);
      continue;
    }
    findings.refuse(
      'PGYARD_SHARDS_DIFFER',
      `the reference table ${table.sql} on ${server.label} (${copy.rows} rows) differs from the home shard's (${original.rows} rows).`,
      'if it is being written all the time, verify again when it is not. Otherwise make its rows the same.',
    );
    return copy.rows;
  }
}
