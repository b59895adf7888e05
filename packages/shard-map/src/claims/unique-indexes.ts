import type { Queryable } from '../catalog/catalog';
import { isCitextSql } from '../keys/citext-key';
import { keyTypeOfColumn, type ColumnType, type KeyType } from '../keys/key';
import type { ShardedPlacement, TableDefinition } from '../map/map-document';
import type { ShardMap } from '../map/shard-map';
import { queryJson } from '../support/catalog-path';
import { baseTypeSql } from '../support/catalog-sql';
import { INDEX_KEYS_SQL } from '../support/claim-probe-sql';
import { LISTED_SQL, listedValues } from '../support/listed-tables';
import type { Timing } from './claim';
import { foreignKeys, type ForeignKey } from '../support/foreign-keys';

/**
 * How equal values of a key come to one hash. `text` and `output`: their text is the same, by a cast or as printed.
 * `lower`: in lower case it is. `hash`: by the type's own hash function.
 */
export type Equality = 'text' | 'output' | 'lower' | 'hash';

export interface IndexKey {
  /** Null for an expression. */
  readonly column: string | null;
  readonly sql: string;
  readonly typeSql: string;
  readonly collationSql: string | null;
  /** Null if pgyard cannot tell which values are equal. */
  readonly equality: Equality | null;
  /** An integer that a sequence fills, rising and without cycles. */
  readonly isDrawn: boolean;
}

/** A unique index of a sharded table that does not hold its shard key. */
export interface UniqueIndex {
  readonly oid: number;
  readonly schema: string;
  readonly table: string;
  readonly name: string;
  readonly isPartitioned: boolean;
  readonly timing: Timing;
  readonly nullsAreEqual: boolean;
  readonly keys: readonly IndexKey[];
  readonly predicate: string | null;
  /** Every column that it reads. */
  readonly columns: readonly string[];
  /** Their numbers in the table, which tell it from a like index on other columns. */
  readonly positions: readonly number[];
  readonly readsWholeRow: boolean;
  readonly entry: TableDefinition;
  readonly placement: ShardedPlacement;
  /** It has no meaning if the table has a parent. */
  readonly keyType: KeyType;
}

const types = (names: string): string => `ANY ('{${names}}'::regtype[]::oid[])`;
const isHashable = (type: string): string => `EXISTS (
  SELECT FROM pg_opclass o JOIN pg_am m ON m.oid = opcmethod JOIN pg_amproc ON amprocfamily = opcfamily AND amproclefttype = o.opcintype
  WHERE amname = 'hash' AND opcdefault AND amprocnum = 2 AND o.opcintype = ${type})`;

// An enum's hash is that of its OID, which differs from shard to shard.
const EQUALITY_SQL = `CASE
  WHEN NOT EXISTS (
    SELECT FROM pg_opclass o JOIN pg_amop ON amopfamily = opcfamily AND amopopr = equality WHERE opcdefault AND o.opcintype = k.opcintype)
    THEN NULL
  WHEN k.opcintype = ${types('int2, int4, int8, uuid')} AND k.opcintype = t.oid THEN 'text'
  WHEN k.opcintype = 'text'::regtype THEN CASE
    WHEN (SELECT collisdeterministic FROM pg_collation WHERE oid = k.collation) THEN 'text'
    WHEN t.oid = ${types('text, varchar')} THEN 'hash' END
  WHEN k.opcintype = ${types('bool, anyenum, bit, varbit, money')} OR e.typtype = 'e' THEN 'output'
  WHEN t.typname = 'citext' AND t.typtype = 'b' AND k.opcintype = t.oid THEN 'lower'
  WHEN k.opcintype = 'anyarray'::regtype THEN CASE WHEN e.typtype = 'b' AND (${isHashable('e.oid')} OR e.oid = 'varchar'::regtype) THEN 'hash' END
  WHEN k.opcintype = ${types('anyrange, anymultirange')} THEN CASE WHEN t.oid < 16384 THEN 'hash' END
  WHEN t.typtype = 'b' AND (k.opcintype = t.oid OR t.oid = 'cidr'::regtype) AND ${isHashable('k.opcintype')} THEN 'hash' END`;

const IS_DRAWN_SQL = `t.oid = ${types('int2, int4, int8')} AND EXISTS (
  SELECT FROM pg_sequence WHERE seqincrement > 0 AND NOT seqcycle AND seqrelid = ANY (ARRAY(
    SELECT objid FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = indrelid AND refobjsubid = k.number
      AND classid = 'pg_class'::regclass AND deptype = 'i'
    UNION ALL SELECT refobjid FROM pg_attrdef f JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = f.oid
    WHERE adrelid = indrelid AND adnum = k.number
      AND pg_get_expr(adbin, adrelid) = format('nextval(%L::regclass)', refobjid::regclass))))`;

const READ_COLUMNS_SQL = `FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1] || ARRAY(
  SELECT refobjsubid::int2 FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = c.oid
    AND (indexprs IS NOT NULL OR indpred IS NOT NULL))) ORDER BY attnum`;

// Arrays keep the planner's estimate of the rows low, as for the listed tables.
const INDEXES_SQL = `${LISTED_SQL}
  SELECT json_build_object(
    'oid', indexrelid::int8, 'schema', n.nspname, 'table', c.relname, 'name', x.relname, 'entry', l.entry,
    'isPartitioned', c.relkind = 'p', 'nullsAreEqual', indnullsnotdistinct, 'predicate', pg_get_expr(indpred, indrelid),
    'timing', CASE WHEN indimmediate THEN 'immediate'
      WHEN (SELECT bool_or(condeferred) FROM pg_constraint WHERE conrelid = c.oid AND conindid = indexrelid AND contype IN ('p', 'u'))
      THEN 'deferred' ELSE 'deferrable' END,
    'keys', ARRAY(
      SELECT json_build_object(
        'column', (SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = k.number), 'sql', k.sql,
        'typeSql', format_type(t.oid, -1), 'collationSql', k.collation::regcollation, 'equality', ${EQUALITY_SQL},
        'isDrawn', ${IS_DRAWN_SQL})
      FROM ${INDEX_KEYS_SQL} k JOIN pg_type t ON t.oid = k.type LEFT JOIN pg_type e ON e.typarray = t.oid ORDER BY at),
    'columns', ARRAY(SELECT attname ${READ_COLUMNS_SQL}), 'positions', ARRAY(SELECT attnum ${READ_COLUMNS_SQL}),
    'readsWholeRow', concat(indexprs, indpred) LIKE '%:varattno 0 %',
    'keyColumn', (SELECT json_build_object('baseTypeOid', ${baseTypeSql('atttypid')}::int8, 'isCitext', ${isCitextSql('atttypid')})
      FROM pg_attribute WHERE attrelid = c.oid AND attname = ($4::name[])[l.entry + 1])
  )::text AS found
  FROM json_to_recordset((SELECT json_agg(listed) FROM listed WHERE $3::name[] IS NULL OR names && $3)) l(oid oid, entry int)
  JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
  JOIN pg_index i ON indrelid = c.oid AND indisunique AND indisvalid AND NOT indisexclusion
  JOIN pg_class x ON x.oid = indexrelid AND NOT x.relispartition AND x.relname NOT LIKE 'pgyard\\_move\\_%'
  WHERE ($4::name[])[l.entry + 1] IS NOT NULL ORDER BY indexrelid`;

type Found = Omit<UniqueIndex, 'entry' | 'placement' | 'keyType'> & { entry: number; keyColumn: ColumnType | null };

/**
 * The indexes whose equal values could be on different shards, by one shard's schema. `names` limits it to the tables of
 * those names and their descendants.
 */
export async function uniqueIndexes(db: Queryable, map: ShardMap, names?: readonly string[]): Promise<UniqueIndex[]> {
  const all = await indexesWithoutKey(db, map, names);
  const links = all.length > 0 && map.format >= 2 ? groundedLinks(await foreignKeys(db, map)) : [];
  return all.filter((index) => hasLookup(index) || !links.some((link) => holdsLink(index, link)));
}

export async function indexesWithoutKey(
  db: Queryable,
  map: ShardMap,
  names?: readonly string[],
): Promise<UniqueIndex[]> {
  const keys = map.tables.map(({ placement }) => (placement.kind === 'sharded' ? placement.key : null));
  const all = await queryJson<Found>(db, INDEXES_SQL, [...listedValues(map), names ?? null, keys]);
  return all.flatMap(({ keyColumn, ...found }) => {
    const entry = map.tables[found.entry];
    if (entry?.placement.kind !== 'sharded') return [];
    const { placement } = entry;
    const keyType = placement.parent ? 'integer' : keyTypeOfColumn(keyColumn ?? undefined);
    if (!keyType) return [];
    const holdsKey = found.keys.some(
      ({ column, equality }) => column === placement.key && !(keyType === 'text' && equality === 'hash'),
    );
    return holdsKey ? [] : [{ ...found, entry, placement, keyType }];
  });
}

/** The foreign keys that keep a row on its parent's shard, unless the parent's key is unique only by the same argument. */
function groundedLinks(all: readonly ForeignKey[]): ForeignKey[] {
  const links = all.filter(
    ({ kind, parent, isValidated, isRelaxed }) =>
      kind !== 'crossing' && parent.entry?.placement.kind === 'sharded' && isValidated && !isRelaxed,
  );
  const relied = ({ parent }: ForeignKey): ForeignKey[] =>
    links.filter(
      ({ child }) => child.oid === parent.oid && child.columns.every((name) => parent.columns.includes(name)),
    );
  return links.filter((link) => {
    const reached = new Set(relied(link));
    for (const one of reached) for (const next of relied(one)) reached.add(next);
    return !reached.has(link);
  });
}

/** Rows with equal values then have one parent, and so one shard. */
function holdsLink({ schema, table, keys, nullsAreEqual }: UniqueIndex, { kind, child }: ForeignKey): boolean {
  if (child.schema !== schema || child.name !== table) return false;
  // Rows that have no parent are on one shard only under the key that places them.
  if (nullsAreEqual && child.isNullable && kind !== 'parent') return false;
  return child.columns.every((name) => keys.some(({ column, equality }) => column === name && equality === 'text'));
}

export function hasLookup({ entry, keys: [key, another] }: UniqueIndex): boolean {
  return !another && entry.lookup?.includes(key?.column ?? '') === true;
}

/** The config takes the values of one of its columns to be unique. */
export function isWaived(index: UniqueIndex): boolean {
  return !hasLookup(index) && index.keys.some(({ column }) => index.entry.assumeUnique?.includes(column ?? ''));
}

export function canBeChecked({ keys, readsWholeRow }: UniqueIndex): boolean {
  return !readsWholeRow && keys.every(({ equality }) => equality !== null);
}

/** A router can work out its claims' hashes, and one value leads to one row. */
export function canBeLookedUp({ keys: [key, another], predicate, timing }: UniqueIndex): boolean {
  const isSpelled = key?.equality === 'text' || key?.equality === 'lower';
  return !another && isSpelled && key.column !== null && predicate === null && timing === 'immediate';
}
