import { escapeIdentifier } from 'pg';

import type { Queryable } from '../catalog/catalog';
import { isCitextSql } from '../keys/citext-key';
import { keyTypeOfColumn, type ColumnType, type KeyType } from '../keys/key';
import type { ShardedPlacement, TableDefinition } from '../map/map-document';
import { foreignKeyKind, namesForeignKey, type ForeignKeyKind, type KeyEnd } from '../map/related-tables';
import type { ShardMap } from '../map/shard-map';
import { baseTypeSql, columnNamesSql, comparisonOf, compareSql, type Comparison } from './catalog-sql';
import { queryJson } from './catalog-path';
import { isRelaxedSql } from './crossing-state';
import { LISTED_SQL, listedValues } from './listed-tables';

export type KeyAction = 'no action' | 'restrict' | 'cascade' | 'set null' | 'set default';

export interface ForeignKeyEnd extends KeyEnd {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  /** Qualified and quoted. */
  readonly sql: string;
  /** For FROM: a foreign key covers partitions, but not tables that inherit. */
  readonly rows: string;
  readonly isPartitioned: boolean;
  /** Of the columns, under any domains and without modifiers. */
  readonly typesSql: readonly string[];
  readonly isNullable: boolean;
  readonly hasGenerated: boolean;
  readonly primaryKey: readonly string[];
}

/** A foreign key on one shard. Those that partitions take over from their table are not among them. */
export interface ForeignKey {
  readonly oid: number;
  readonly name: string;
  readonly kind: ForeignKeyKind;
  readonly child: ForeignKeyEnd;
  readonly parent: ForeignKeyEnd;
  /** Of each column, with the parent's on the left. */
  readonly comparisons: readonly Comparison[];
  readonly isValidated: boolean;
  /** This shard has left it to the routers. */
  readonly isRelaxed: boolean;
  readonly timing: 'immediate' | 'deferrable' | 'deferred';
  readonly isMatchFull: boolean;
  readonly onDelete: KeyAction;
  readonly onUpdate: KeyAction;
  /** Those that ON DELETE SET NULL or SET DEFAULT sets. */
  readonly setColumns: readonly string[];
}

/** The foreign keys that lead from a table, through its parents, to the table that has the shard key. */
export interface ParentPath {
  readonly keys: readonly [ForeignKey, ...ForeignKey[]];
  readonly placement: ShardedPlacement;
  readonly keyType: KeyType;
}

type FoundEnd = Omit<ForeignKeyEnd, 'entry' | 'keyType'> & {
  readonly entry: number | null;
  readonly keyColumn: ColumnType | null;
};
type Found = Omit<ForeignKey, 'kind' | 'child' | 'parent'> & { readonly child: FoundEnd; readonly parent: FoundEnd };

const actionSql = (code: string): string => `CASE ${code} WHEN 'a' THEN 'no action' WHEN 'r' THEN 'restrict'
  WHEN 'c' THEN 'cascade' WHEN 'n' THEN 'set null' ELSE 'set default' END`;
const endSql = (table: string, numbers: string): string => `(
  SELECT json_build_object(
    'oid', c.oid::int8, 'schema', nspname, 'name', relname, 'sql', c.oid::regclass::text, 'isPartitioned', relkind = 'p',
    'rows', CASE WHEN relkind = 'p' THEN '' ELSE 'ONLY ' END || c.oid::regclass, 'entry', entry,
    'columns', ${columnNamesSql('c.oid', numbers)},
    'typesSql', ARRAY(SELECT format_type(${baseTypeSql('atttypid')}, -1) FROM unnest(${numbers}) WITH ORDINALITY u(number, at)
      JOIN pg_attribute ON attrelid = c.oid AND attnum = number ORDER BY at),
    'isNullable', EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (${numbers}) AND NOT attnotnull),
    'hasGenerated', EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (${numbers}) AND attgenerated <> ''),
    'primaryKey', ${columnNamesSql('c.oid', `(SELECT conkey FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p')`)},
    'keyColumn', (SELECT json_build_object('baseTypeOid', ${baseTypeSql('atttypid')}::int8, 'isCitext', ${isCitextSql('atttypid')})
      FROM pg_attribute WHERE attrelid = c.oid AND attname = ($3::name[])[entry + 1]))
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace,
    LATERAL (SELECT ((SELECT entries FROM known) ->> c.oid::text)::int AS entry) placed
  WHERE c.oid = ${table})`;

// Arrays keep the planner's estimate of the rows low, as for the listed tables. Only PostgreSQL 18 has conenforced.
const FOREIGN_KEYS_SQL = `${LISTED_SQL},
  known AS (SELECT jsonb_object_agg(oid, entry) AS entries, array_agg(oid) AS oids FROM listed)
  SELECT json_build_object(
    'oid', k.oid::int8, 'name', conname, 'isValidated', convalidated, 'isRelaxed', ${isRelaxedSql('k')},
    'child', ${endSql('k.conrelid', 'k.conkey')}, 'parent', ${endSql('k.confrelid', 'k.confkey')},
    'comparisons', (SELECT json_agg(${comparisonOf('equals', 'attcollation')} ORDER BY at)
      FROM unnest(confkey, conpfeqop) WITH ORDINALITY u(number, equals, at)
      JOIN pg_attribute ON attrelid = confrelid AND attnum = number),
    'timing', CASE WHEN condeferred THEN 'deferred' WHEN condeferrable THEN 'deferrable' ELSE 'immediate' END,
    'isMatchFull', confmatchtype = 'f', 'onDelete', ${actionSql('confdeltype')}, 'onUpdate', ${actionSql('confupdtype')},
    'setColumns', ${columnNamesSql('k.conrelid', 'coalesce(k.confdelsetcols, k.conkey)')}
  )::text AS found
  FROM unnest(ARRAY(
    SELECT oid FROM pg_constraint k WHERE contype = 'f' AND conparentid = 0
      AND (ARRAY[conrelid, confrelid] && (SELECT oids FROM known) OR ${isRelaxedSql('k')})
      AND to_jsonb(k) ->> 'conenforced' IS DISTINCT FROM 'false')) wanted(oid)
  JOIN pg_constraint k USING (oid) ORDER BY conrelid::regclass::text, conname`;

/** Reads one shard's foreign keys from or to a listed table, and any others that it has left to the routers. */
export async function foreignKeys(db: Queryable, map: ShardMap): Promise<ForeignKey[]> {
  const keyNames = map.tables.map(({ placement }) => (placement.kind === 'sharded' ? placement.key : null));
  const all = await queryJson<Found>(db, FOREIGN_KEYS_SQL, [...listedValues(map), keyNames]);
  const entryOf = (end: FoundEnd): TableDefinition | undefined => map.tables[end.entry ?? -1];
  const placing = new Map<TableDefinition | undefined, Found>();
  for (const entry of map.tables) {
    const [only, another] = leadingToParent(entry, all);
    if (only?.isValidated && !another) placing.set(entry, only);
  }
  const keyTypeOf = (end: FoundEnd): KeyType | undefined => {
    const above = placing.get(entryOf(end))?.parent;
    return above ? keyTypeOf(above) : keyTypeOfColumn(end.keyColumn ?? undefined);
  };
  const placed = (end: FoundEnd): ForeignKeyEnd => ({ ...end, entry: entryOf(end), keyType: keyTypeOf(end) });
  return all.map((found) => {
    const [child, parent] = [placed(found.child), placed(found.parent)];
    const kind = foreignKeyKind(found.name, child, parent, placing.get(child.entry) === found);
    return { ...found, child, parent, kind };
  });
}

type Named = Pick<ForeignKeyEnd, 'schema' | 'name' | 'columns'>;

/** The foreign keys that the entry's `parent` and `via` could mean. Just one, and a validated one, can place the table. */
export function leadingToParent<T extends { name: string; child: Named; parent: Named }>(
  entry: TableDefinition,
  keys: readonly T[],
): T[] {
  const wanted = entry.placement.kind === 'sharded' ? entry.placement.parent : undefined;
  if (!wanted) return [];
  const leading = keys.filter(({ child, parent }) => isTable(child, entry) && isTable(parent, wanted));
  const { via } = wanted;
  if (via === undefined) return leading;
  const named = leading.filter(({ name }) => name === via);
  return named.length > 0 ? named : leading.filter(({ name, child }) => namesForeignKey(via, name, child.columns));
}

function isTable(one: Pick<Named, 'schema' | 'name'>, other: Pick<Named, 'schema' | 'name'>): boolean {
  return one.schema === other.schema && one.name === other.name;
}

/** Undefined unless the table has a parent, and every table on the way has what places it. */
export function parentPath(keys: readonly ForeignKey[], entry: TableDefinition | undefined): ParentPath | undefined {
  const first = entry && keys.find(({ kind, child }) => kind === 'parent' && child.entry === entry);
  const { placement } = first?.parent.entry ?? {};
  if (!first || placement?.kind !== 'sharded' || !first.parent.keyType) return undefined;
  if (!placement.parent) return { keys: [first], placement, keyType: first.parent.keyType };
  const above = parentPath(keys, first.parent.entry);
  return above && { ...above, keys: [first, ...above.keys] };
}

/** SQL that is true if the row `parent` has the values of these columns of `row`. */
export function matchSql(
  key: Pick<ForeignKey, 'comparisons' | 'parent'>,
  row: string,
  columns: readonly string[],
  parent = 'p',
): string {
  const column = (alias: string, name: string | undefined): string => `${alias}.${escapeIdentifier(name ?? '')}`;
  return key.comparisons
    .map((comparison, at) => compareSql(comparison, column(parent, key.parent.columns[at]), column(row, columns[at])))
    .join(' AND ');
}

/** From FROM on: the ancestors of `row`. `key` is their shard key. There is no result if one of them is missing. */
export function ancestorsSql({ keys, placement }: ParentPath, row: string): { from: string; key: string } {
  const alias = (at: number): string => (at < 0 ? row : `pgyard_parent_${at}`);
  const tables = keys.map(({ parent }, at) => `${parent.rows} ${alias(at)}`);
  const matches = keys.map((key, at) => matchSql(key, alias(at - 1), key.child.columns, alias(at)));
  return {
    from: `FROM ${tables.join(', ')} WHERE ${matches.join(' AND ')}`,
    key: `${alias(keys.length - 1)}.${escapeIdentifier(placement.key)}`,
  };
}
