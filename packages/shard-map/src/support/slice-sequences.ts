import type { Queryable } from '../catalog';
import type { ShardName } from '../map-document';
import type { ShardMap } from '../shard-map';

// The narrowest column that a sequence fills decides which numbers it may give.
const SEQUENCES_SQL = `
  SELECT format('%I.%I', n.nspname, c.relname) AS sql, seqmin::text AS low, seqmax::text AS high, (seqincrement > 0)::text AS ascends,
    least((SELECT typlen FROM pg_type WHERE oid = seqtypid), (
      SELECT min(a.attlen) FROM pg_depend d JOIN pg_attrdef f ON d.classid = 'pg_attrdef'::regclass AND f.oid = d.objid
      JOIN pg_attribute a ON a.attrelid = f.adrelid AND a.attnum = f.adnum
      WHERE d.refobjid = c.oid AND a.atttypid IN ('int2'::regtype, 'int4'::regtype)))::text AS bytes
  FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relpersistence <> 't' AND n.nspname <> 'pgyard' AND pg_has_role(c.relowner, 'USAGE')
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')`;

/**
 * Routers draw ids from the home shard's sequences. The copies on another shard serve only SQL that runs there unseen,
 * such as a trigger's, so each shard gets a slice of numbers far above those of the home shard.
 */
export async function sliceSequences(db: Queryable, map: ShardMap, shard: ShardName): Promise<void> {
  if (shard === map.home) return;
  const slice = BigInt(map.idSlices.indexOf(shard));
  for (const row of (await db.query(SEQUENCES_SQL)).rows as Record<string, string>[]) {
    const [low, high] = boundsOf(slice, Number(row.bytes));
    if (row.low === String(low) && row.high === String(high)) continue;
    const start = row.ascends === 'true' ? low : high;
    await db.query(`ALTER SEQUENCE ${row.sql} MINVALUE ${low} MAXVALUE ${high} START ${start} RESTART NO CYCLE`);
  }
}

function boundsOf(slice: bigint, bytes: number): [low: bigint, high: bigint] {
  // Below 2^53, so that an application may still read its bigint ids as numbers.
  const end = 1n << (bytes === 8 ? 53n : BigInt(bytes * 8 - 1));
  const size = end >> 10n;
  return [end - slice * size, end - (slice - 1n) * size - 1n];
}
