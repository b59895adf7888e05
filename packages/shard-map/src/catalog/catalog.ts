import { YardError } from '@pgyard/errors';

import { CATALOG_FORMAT, type MapDocument, type ShardName } from '../map/map-document';
import { ShardMap } from '../map/shard-map';

/** Anything with pg's `query` method, such as a client or a pool. */
export interface Queryable {
  /** Runs one statement. `values` are its `$1`, `$2` and so on. */
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

/** Which shard of which cluster a database is. */
export interface ShardIdentity {
  readonly clusterId: string;
  readonly shard: ShardName;
}

const UNDEFINED_TABLE = '42P01';
const UNDEFINED_SCHEMA = '3F000';

/**
 * Reads the current map from any node of the home shard. Rejects with `PGYARD_NO_CATALOG` if the database has none,
 * `PGYARD_CATALOG_FORMAT` if it is in a later format, or `PGYARD_CATALOG_DAMAGED`.
 */
export async function readMap(db: Queryable): Promise<ShardMap> {
  const { version, row } = await readMapRow(db, ', document::pg_catalog.text');
  try {
    return new ShardMap(version, JSON.parse(String(row.document)) as MapDocument);
  } catch (cause) {
    throw damaged((cause as Error).message, cause);
  }
}

/** Like `readMap`, but reads only the version. */
export async function readMapVersion(db: Queryable): Promise<number> {
  return (await readMapRow(db, '')).version;
}

/**
 * Which shard a database is, or undefined if it is none. That case raises no server error, so a transaction survives
 * it.
 */
export async function readIdentity(db: Queryable): Promise<ShardIdentity | undefined> {
  const table = await db.query(`SELECT 1 WHERE pg_catalog.to_regclass('pgyard.identity') IS NOT NULL`);
  if (table.rows.length === 0) return undefined;
  const { rows } = await db.query('SELECT cluster_id::pg_catalog.text, shard FROM pgyard.identity');
  const row = rows[0] as Record<string, unknown> | undefined;
  return row && { clusterId: String(row.cluster_id), shard: String(row.shard) };
}

/**
 * Stores `next` on the home shard's primary. It moves no rows. Rejects with `PGYARD_MAP_CONFLICT` unless the stored map
 * is the version before `next`, and with `PGYARD_MOVE_UNDER_WAY` during a move.
 *
 * `asMover` (default false) lifts the second check. Only the mover may set it: during a move a shard can be a version
 * ahead of the catalog.
 */
export async function updateMap(db: Queryable, next: ShardMap, { asMover = false } = {}): Promise<void> {
  const { rows } = await db.query(
    `UPDATE pgyard.map SET version = $1, document = $2, format = greatest(format, $7), updated_at = pg_catalog.now()
     WHERE version = $3 AND format <= $4 AND document ->> 'clusterId' = $5 AND ($6 OR document -> 'move' IS NULL)
     RETURNING 1`,
    [
      next.version,
      JSON.stringify(next.document),
      next.version - 1,
      CATALOG_FORMAT,
      next.clusterId,
      asMover,
      next.format,
    ],
  );
  if (rows.length > 0) return;
  const stored = await readMap(db);
  if (stored.document.move && !asMover) throw moveUnderWay('the map cannot be changed');
  throw new YardError(
    'PGYARD_MAP_CONFLICT',
    stored.clusterId === next.clusterId
      ? `this change was made to map version ${next.version - 1}, but the catalog holds version ${stored.version}.`
      : 'this change was made to the map of another cluster.',
    'read the map again and repeat the change.',
  );
}

/** The error for something that a move rules out. `what` comes before "while a move is under way". */
export function moveUnderWay(what: string): YardError {
  const hint = 'wait for it to end. If it was interrupted, finish it with "pgyard rebalance" or run "pgyard abort".';
  return new YardError('PGYARD_MOVE_UNDER_WAY', `${what} while a move is under way.`, hint);
}

// Every column is read as text, so that the caller's parsers for numbers and JSON play no part.
async function readMapRow(db: Queryable, more: string): Promise<{ version: number; row: Record<string, unknown> }> {
  let rows: unknown[];
  try {
    ({ rows } = await db.query(`SELECT format::pg_catalog.text, version::pg_catalog.text${more} FROM pgyard.map`));
  } catch (cause) {
    const code = (cause as { code?: unknown } | undefined)?.code;
    if (code !== UNDEFINED_TABLE && code !== UNDEFINED_SCHEMA) throw cause;
    throw new YardError(
      'PGYARD_NO_CATALOG',
      'this database holds no pgyard catalog.',
      'connect to the home shard, the first in pgyard.json. For a new cluster, run "pgyard init --config pgyard.json".',
      { cause },
    );
  }
  const row = rows[0] as Record<string, unknown> | undefined;
  if (row === undefined) throw damaged('pgyard.map is empty.');
  const format = Number(String(row.format));
  if (format > CATALOG_FORMAT) {
    throw new YardError(
      'PGYARD_CATALOG_FORMAT',
      `the catalog has format ${format}, and this release of pgyard reads formats up to ${CATALOG_FORMAT}.`,
      'upgrade pgyard.',
    );
  }
  return { version: Number(String(row.version)), row };
}

function damaged(problem: string, cause?: unknown): YardError {
  const hint = 'restore the table pgyard.map on the home shard from a backup.';
  return new YardError('PGYARD_CATALOG_DAMAGED', `the catalog is damaged: ${problem}`, hint, { cause });
}
