import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { matchSql } from '@pgyard/shard-map/internal';
import { setTimeout as sleep } from 'node:timers/promises';
import { escapeIdentifier } from 'pg';

import type { Cluster } from '../cluster/cluster';
import type { MoverConnection } from '../cluster/mover-connection';
import { describeRows, namingColumns, type End, type ListedKey } from './foreign-keys';
import { textSql, type TextValues } from './problem';

/** A row whose parent has not been found so far. */
interface Suspect {
  readonly pointer: TextValues;
  /** Its values of `namingColumns`. */
  readonly shown: TextValues;
}

const ROWS_AT_A_TIME = 5000;
/** A commit reaches its shards one after another, and a parent may change its shard, so an absence must last to count. */
const LOOKS = 5;
const LOOK_AGAIN_MS = 100;

/** The shards whose rows of this end count. The home shard answers for a reference table. */
export function shardsOf({ entry }: End, map: ShardMap): ShardName[] {
  return entry?.placement.kind === 'sharded' ? map.shards.map(({ name }) => name) : [map.home];
}

/** Names some rows of one shard whose foreign key points to a row that no shard has, if there are any. */
export function danglingAcrossShards(cluster: Cluster, shard: ShardName, key: ListedKey): Promise<string | undefined> {
  const { child, parent } = key;
  const names = namingColumns(child);
  const texts = (columns: readonly string[]): string =>
    `ARRAY[${columns.map((name) => textSql(`c.${escapeIdentifier(name)}`)).join(', ')}]`;
  const isSet = `num_nulls(${child.columns.map((name) => `c.${escapeIdentifier(name)}`).join(', ')}) = 0`;
  const elsewhere = shardsOf(parent, cluster.map).includes(shard) ? `NOT ${hasParentSql(key)}` : 'true';
  return cluster.using(shard, (reader) =>
    reader.transaction(async () => {
      await reader.query(`SET LOCAL cursor_tuple_fraction = 1; DECLARE suspects NO SCROLL CURSOR FOR
        SELECT ${texts(child.columns)} AS pointer, ${texts(names)} AS shown FROM ${child.rows} c WHERE ${isSet} AND ${elsewhere}`);
      for (let count = ROWS_AT_A_TIME; count === ROWS_AT_A_TIME;) {
        const rows = await reader.rows<Suspect>(`FETCH ${ROWS_AT_A_TIME} FROM suspects`);
        const dangling = await confirm(cluster, shard, key, rows);
        if (dangling.length > 0)
          return describeRows(
            names,
            dangling.map(({ shown }) => shown),
          );
        count = rows.length;
      }
      return undefined;
    }),
  );
}

async function confirm(cluster: Cluster, shard: ShardName, key: ListedKey, rows: Suspect[]): Promise<Suspect[]> {
  const same = key.child.columns.map((name, at) => {
    const [column, type] = [escapeIdentifier(name), key.child.typesSql[at]];
    return `${textSql(`own.${column}::${type}`)} = ${textSql(`c.${column}`)} COLLATE "C"`;
  });
  const stillPoints = `EXISTS (SELECT FROM ${key.child.rows} own WHERE ${same.join(' AND ')})`;
  let left = rows;
  for (let look = 0; look < LOOKS && left.length > 0; look++) {
    if (look > 0) await sleep(LOOK_AGAIN_MS);
    for (const other of shardsOf(key.parent, cluster.map))
      left = await keep(await cluster.primary(other), key, left, `NOT ${hasParentSql(key)}`);
    left = await keep(await cluster.primary(shard), key, left, stillPoints);
  }
  return left;
}

function hasParentSql(key: ListedKey): string {
  return `EXISTS (SELECT FROM ${key.parent.rows} p WHERE ${matchSql(key, 'c', key.child.columns)})`;
}

/** The suspects that meet a condition on this server. It calls the suspect `c`. */
async function keep(
  server: MoverConnection,
  { child }: ListedKey,
  all: Suspect[],
  condition: string,
): Promise<Suspect[]> {
  if (all.length === 0) return all;
  const places = child.columns.map((_, at) => at);
  const typed = child.columns.map((name, at) => `v${at}::${child.typesSql[at]} AS ${escapeIdentifier(name)}`);
  const kept = await server.rows<{ at: number }>(
    `SELECT pgyard_at::int AS at FROM (SELECT pgyard_at, ${typed.join(', ')}
      FROM unnest(${places.map((at) => `$${at + 1}::text[]`).join(', ')})
      WITH ORDINALITY given(${places.map((at) => `v${at}`).join(', ')}, pgyard_at)) c WHERE ${condition}`,
    places.map((at) => all.map(({ pointer }) => pointer[at])),
  );
  return kept.flatMap(({ at }) => all[at - 1] ?? []);
}
