import type { Queryable } from '../catalog';
import type { ShardName } from '../map-document';
import type { ShardMap } from '../shard-map';
import { foundBy } from './listed-tables';

interface Sequence {
  readonly sql: string;
  readonly low: string;
  readonly high: string;
  readonly ascends: boolean;
  /** The width of its own type. */
  readonly bytes: number;
  /** That of the narrowest column which it fills, if there is any. */
  readonly columnBytes: number | null;
}

const SEQUENCES_SQL = `
  SELECT json_build_object(
    'sql', format('%I.%I', n.nspname, c.relname), 'low', seqmin::text, 'high', seqmax::text, 'ascends', seqincrement > 0,
    'bytes', (SELECT typlen FROM pg_type WHERE oid = seqtypid),
    'columnBytes', (
      SELECT min(CASE WHEN attlen IN (2, 4) THEN attlen ELSE 8 END) FROM pg_attribute JOIN (
        SELECT adrelid, adnum FROM pg_depend d JOIN pg_attrdef f ON f.oid = d.objid
        WHERE refclassid = 'pg_class'::regclass AND refobjid = c.oid AND classid = 'pg_attrdef'::regclass
        UNION ALL SELECT refobjid, refobjsubid FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'i'
      ) filled ON attrelid = adrelid AND attnum = adnum)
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
  for (const sequence of await foundBy<Sequence>(db, SEQUENCES_SQL, [names ?? null])) {
    const bytes = Math.min(sequence.bytes, sequence.columnBytes ?? 8);
    // Going back to a wider slice, just because no column uses the sequence for now, would repeat its numbers.
    const fitting = sequence.columnBytes === null ? [2, 4, 8].filter((width) => width <= bytes) : [bytes];
    if (fitting.some((width) => boundsOf(slice, width).join() === `${sequence.low},${sequence.high}`)) continue;
    const [low, high] = boundsOf(slice, bytes);
    const start = sequence.ascends ? low : high;
    await db.query(`ALTER SEQUENCE ${sequence.sql} MINVALUE ${low} MAXVALUE ${high} START ${start} RESTART NO CYCLE`);
  }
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
