import type { Queryable } from '../catalog/catalog';
import type { ShardName } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from './catalog-path';

interface Sequence {
  readonly sql: string;
  /** The same on every shard. The name that the server chose for an identity column's sequence may not be. */
  readonly key: string;
  readonly low: string;
  readonly high: string;
  readonly ascends: boolean;
  /** The width of its own type. */
  readonly bytes: number;
  /** That of the narrowest column which it fills, if there is any. */
  readonly columnBytes: number | null;
  /** The integer columns that it fills and that this role may read, quoted. */
  readonly columns: readonly (readonly [table: string, column: string])[];
}

const TYPES: Readonly<Record<number, string>> = { 2: 'smallint', 4: 'integer', 8: 'bigint' };

const FILLED = `pg_attribute JOIN (
  SELECT adrelid, adnum FROM pg_depend d JOIN pg_attrdef f ON f.oid = d.objid
  WHERE refclassid = 'pg_class'::regclass AND refobjid = c.oid AND classid = 'pg_attrdef'::regclass
  UNION ALL SELECT refobjid, refobjsubid FROM pg_depend
  WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'i'
) filled ON attrelid = adrelid AND attnum = adnum`;

const SEQUENCES_SQL = `
  SELECT json_build_object(
    'sql', format('%I.%I', n.nspname, c.relname), 'low', seqmin::text, 'high', seqmax::text, 'ascends', seqincrement > 0,
    'bytes', (SELECT typlen FROM pg_type WHERE oid = seqtypid),
    'key', coalesce(
      (SELECT min(format('%s.%I', attrelid::regclass, attname)) FROM ${FILLED} WHERE attidentity <> ''), c.oid::regclass::text),
    'columnBytes', (SELECT min(CASE WHEN attlen IN (2, 4) THEN attlen ELSE 8 END) FROM ${FILLED}),
    'columns', ARRAY(SELECT json_build_array(attrelid::regclass::text, quote_ident(attname)) FROM ${FILLED}
      WHERE atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) AND has_column_privilege(attrelid, attnum, 'SELECT'))
  )::text AS found
  FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relpersistence <> 't' AND n.nspname <> 'pgyard' AND pg_has_role(c.relowner, 'USAGE')
    AND has_schema_privilege(n.oid, 'USAGE')
    AND ($1::name[] IS NULL OR c.relname = ANY ($1) OR c.oid = ANY (ARRAY(
      SELECT objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND classid = 'pg_class'::regclass
        AND refobjid = ANY (ARRAY(SELECT oid FROM pg_class WHERE relname = ANY ($1)))
      UNION ALL SELECT refobjid FROM pg_depend WHERE classid = 'pg_attrdef'::regclass AND objid = ANY (ARRAY(
        SELECT f.oid FROM pg_attrdef f JOIN pg_class t ON t.oid = adrelid WHERE t.relname = ANY ($1))))))
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')`;

/**
 * Routers draw ids from the home shard's sequences. The copies on another shard serve only SQL that runs there unseen,
 * such as a trigger's, so each shard gets a slice of numbers far above those of the home shard. `names` limits it to
 * the sequences of those names, and those that tables of those names use.
 */
export async function sliceSequences(
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  names?: readonly string[],
): Promise<void> {
  if (shard === map.home) return;
  const slice = BigInt(map.idSlices.indexOf(shard));
  for (const sequence of await queryJson<Sequence>(db, SEQUENCES_SQL, [names ?? null])) {
    if (fits(sequence, slice)) continue;
    const [low, high] = boundsOf(slice, widthOf(sequence));
    const start = sequence.ascends ? low : high;
    await db.query(`ALTER SEQUENCE ${sequence.sql} MINVALUE ${low} MAXVALUE ${high} START ${start} RESTART NO CYCLE`);
  }
}

/**
 * After DDL on the home shard, and before it is repeated on `shard`: gives the sequences there the types that they now
 * have at home, and slices that fit. PostgreSQL refuses to narrow a sequence whose bounds the new type cannot hold.
 */
export async function followSequences(
  home: Queryable,
  db: Queryable,
  map: ShardMap,
  shard: ShardName,
  names?: readonly string[],
): Promise<void> {
  const slice = BigInt(map.idSlices.indexOf(shard));
  const originals = await queryJson<Sequence>(home, SEQUENCES_SQL, [names ?? null]);
  if (originals.length === 0) return;
  for (const copy of await queryJson<Sequence>(db, SEQUENCES_SQL, [names ?? null])) {
    const { bytes, columnBytes } = originals.find(({ key }) => key === copy.key) ?? copy;
    const wanted = { ...copy, bytes, columnBytes };
    if (bytes === copy.bytes && widthOf(wanted) >= widthOf(copy)) continue;
    const alter = `ALTER SEQUENCE ${copy.sql} AS ${TYPES[bytes]}`;
    // A bound that is left out would grow with the type.
    if (fits(wanted, slice)) await db.query(`${alter} MINVALUE ${copy.low} MAXVALUE ${copy.high}`);
    else {
      const [low, high] = boundsOf(slice, widthOf(wanted));
      const next = await firstUnused(db, copy, low, high);
      await db.query(
        `${alter} MINVALUE ${low} MAXVALUE ${high} START ${copy.ascends ? low : high} RESTART ${next} NO CYCLE`,
      );
    }
  }
}

function widthOf({ bytes, columnBytes }: Sequence): number {
  return Math.min(bytes, columnBytes ?? 8);
}

function fits(sequence: Sequence, slice: bigint): boolean {
  const bytes = widthOf(sequence);
  // Going back to a wider slice, just because no column uses the sequence for now, would repeat its numbers.
  const fitting = sequence.columnBytes === null ? [2, 4, 8].filter((width) => width <= bytes) : [bytes];
  return fitting.some((width) => boundsOf(slice, width).join() === `${sequence.low},${sequence.high}`);
}

/** The first id in the range that no row uses. A column may have had this width, and ids from this range, before. */
async function firstUnused(db: Queryable, { columns, ascends }: Sequence, low: bigint, high: bigint): Promise<bigint> {
  let next = ascends ? low : high;
  for (const [table, column] of columns) {
    const [from, to] = ascends ? [next, high] : [low, next];
    const sql = `SELECT to_json(${ascends ? 'max' : 'min'}(${column})::text)::text AS found FROM ${table}
      WHERE ${column} BETWEEN ${from} AND ${to} HAVING count(*) > 0`;
    for (const used of await queryJson<string>(db, sql)) next = BigInt(used) + (ascends ? 1n : -1n);
  }
  return next > high ? high : next < low ? low : next;
}

/** The ranges of all the slices that a column of this width can have ids from. It may have been an integer once. */
export function slicedIds(map: ShardMap, bytes: number): [low: bigint, high: bigint][] {
  const last = BigInt(map.idSlices.length - 1);
  return (bytes === 8 ? [4, 8] : [bytes]).map((width) => [boundsOf(last, width)[0], boundsOf(1n, width)[1]]);
}

/** Whether a shard other than the home shard may give this id to a column of so many bytes. */
export function isInIdSlices(map: ShardMap, id: bigint, bytes: number): boolean {
  return id >= boundsOf(BigInt(map.idSlices.length - 1), bytes)[0] && id <= boundsOf(1n, bytes)[1];
}

function boundsOf(slice: bigint, bytes: number): [low: bigint, high: bigint] {
  // Below 2^53, so that an application may still read its bigint ids as numbers.
  const end = 1n << (bytes === 8 ? 53n : BigInt(bytes * 8 - 1));
  const size = end >> 10n;
  return [end - slice * size, end - (slice - 1n) * size - 1n];
}
