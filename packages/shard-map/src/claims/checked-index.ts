import { createHash } from 'node:crypto';
import { escapeIdentifier, escapeLiteral } from 'pg';

import type { Queryable } from '../catalog/catalog';
import { isPlainKeyType } from '../keys/key';
import { keyTextSql } from '../keys/key-sql';
import type { ShardMap } from '../map/shard-map';
import { claimHashSql, PLACE_MARK_SQL } from '../support/claim-note-sql';
import { ID_LENGTH } from '../support/claim-state';
import { claimTableName, tagOf, type About, type Timing } from './claim';
import { columnRewriter, type RewriteColumns } from './rewrite-columns';
import {
  canBeChecked,
  hasLookup,
  indexesWithoutKey,
  isWaived,
  uniqueIndexes,
  type IndexKey,
  type UniqueIndex,
} from './unique-indexes';
import type { ShardedPlacement } from '../map/map-document';

type Row = 'NEW' | 'OLD';

/** The indexes that the cluster must check, by the home shard's schema. One shard checks everything by itself. */
export async function checkedIndexes(
  home: Queryable,
  map: ShardMap,
  names?: readonly string[],
): Promise<CheckedIndex[]> {
  if (map.format < 2 || map.shards.length < 2) return [];
  const byId = new Map<string, CheckedIndex>();
  for (const index of await uniqueIndexes(home, map, names)) {
    if (isWaived(index) || !canBeChecked(index)) continue;
    const checked = new CheckedIndex(index, await columnRewriter(index));
    // Of two that are alike, a server names the older in its error.
    if (!byId.has(checked.id)) byId.set(checked.id, checked);
  }
  return [...byId.values()];
}

/** The indexes in which a shard's own row can meet a copy that a move has left there, be they checked or not. */
export async function indexesSharedWithCopies(db: Queryable, map: ShardMap): Promise<CheckedIndex[]> {
  if (map.format < 2) return [];
  const indexes = (await indexesWithoutKey(db, map)).filter(({ readsWholeRow }) => !readsWholeRow);
  return Promise.all(indexes.map(async (index) => new CheckedIndex(index, await columnRewriter(index))));
}

/** The SQL by which a row's value under a unique index becomes a claim. */
export class CheckedIndex {
  /** It stays the same when the index or its columns are renamed. */
  readonly id: string;
  readonly tableName: string;
  readonly drawn: About[8];

  constructor(
    readonly definition: UniqueIndex,
    private readonly rewrite: RewriteColumns,
  ) {
    const { schema, table, keys, predicate, nullsAreEqual, columns, positions, timing, placement, keyType } =
      definition;
    const numbered = (sql: string): string => rewrite(sql, (column) => `$${columns.indexOf(column)}`);
    const compared = keys.map(({ sql, equality, typeSql, collationSql }) => {
      return [numbered(sql), equality, equality === 'hash' && [typeSql, collationSql]];
    });
    const place = [schema, table, placement.key, placement.distribution, keyType, ...keylessOf(placement)];
    const rule = [compared, positions, predicate && numbered(predicate), nullsAreEqual, timing];
    this.id = createHash('sha256')
      .update(JSON.stringify([place, rule]))
      .digest('hex')
      .slice(0, ID_LENGTH);
    this.tableName = claimTableName(schema, table);
    const at = hasLookup(definition) ? -1 : keys.findIndex(({ isDrawn }) => isDrawn);
    this.drawn = at < 0 ? null : [keys[at]?.column ?? '', at];
  }

  about(isBuilt: boolean, timing: Timing = this.definition.timing): About {
    const { schema, table, name, placement, keyType } = this.definition;
    return [
      this.id,
      schema,
      table,
      name,
      timing,
      placement.distribution,
      keyType,
      isBuilt,
      this.drawn,
      ...keylessOf(placement),
    ];
  }

  /** True for a row that the index compares with others. */
  appliesSql(row: Row): string {
    const { keys, predicate, nullsAreEqual } = this.definition;
    const present = nullsAreEqual ? [] : keys.map(({ sql }) => `${this.of(row, sql)} IS NOT NULL`);
    // An expression may be undefined for the rows that the predicate leaves out.
    const all = present.join(' AND ') || 'true';
    return predicate === null ? all : `CASE WHEN ${this.of(row, predicate)} THEN ${all} END`;
  }

  /** The first arguments of `pgyard.note_claim` and `pgyard.note_release`. */
  argumentsSql(row: Row, about: About): string {
    const { keys, keyType, placement } = this.definition;
    const list = (sqlOf: (key: IndexKey, value: string) => string): string =>
      `ARRAY[${keys.map((key) => sqlOf(key, this.of(row, key.sql))).join(', ')}]`;
    const [texts, parts] = [list(textSql), list(partSql)];
    return [
      escapeLiteral(tagOf(about)),
      placement.parent ? PLACE_MARK_SQL : keyTextSql(keyType, `${row}.${escapeIdentifier(placement.key)}`),
      texts,
      parts === texts ? 'NULL::pg_catalog.text[]' : parts,
    ].join(', ');
  }

  /** The shard key and the value as they are, for the `note_plain` functions. Undefined unless those can take them. */
  plainArgumentsSql(row: Row): string | undefined {
    const { keys, keyType, placement, predicate, nullsAreEqual } = this.definition;
    const [{ column, equality, collationSql }, another] = keys as [IndexKey, IndexKey?];
    const isPlain = equality === 'text' && (collationSql ?? '"default"') === '"default"' && isPlainKeyType(keyType);
    if (another || column === null || !isPlain || predicate !== null || nullsAreEqual || placement.parent)
      return undefined;
    return [placement.key, column].map((name) => `${row}.${escapeIdentifier(name)}`).join(', ');
  }

  /** Makes a claim for each row. */
  claimAllSql(about: About): string {
    return `SELECT pg_catalog.count(pgyard.note_claim(${this.argumentsSql('NEW', about)}, false)) ${this.rowsSql}`;
  }

  /** From FROM on: the rows that the index compares, as `NEW`. */
  private get rowsSql(): string {
    const only = this.definition.isPartitioned ? '' : 'ONLY ';
    return `FROM ${only}${this.tableName} AS new WHERE ${this.appliesSql('NEW')}`;
  }

  /** Gives the `Note` of each row, in the order of their hashes. */
  get notesSql(): string {
    return `SELECT json_build_array(tag, key, texts, parts) AS note
      FROM (SELECT ${this.argumentsSql('NEW', this.about(true))} ${this.rowsSql} OFFSET 0) notes(tag, key, texts, parts)
      ORDER BY ${claimHashSql(escapeLiteral(this.id), 'coalesce(parts, texts)')}`;
  }

  /** The values that the index compares. */
  keysSql(row: Row): string[] {
    return this.definition.keys.map(({ sql }) => this.of(row, sql));
  }

  private of(row: Row, sql: string): string {
    return `(${this.rewrite(sql, (column) => `${row}.${escapeIdentifier(column)}`)})`;
  }
}

function keylessOf({ parent, nulls }: ShardedPlacement): [] | ['parent' | 'nulls'] {
  return parent ? ['parent'] : nulls ? ['nulls'] : [];
}

function textSql({ equality, collationSql }: IndexKey, value: string): string {
  const isCast = equality === 'text' || equality === 'lower';
  const text = isCast ? `${value}::pg_catalog.text` : `pgyard.text_of(${value})`;
  // The elements of an array must agree in it.
  return collationSql === null || collationSql === '"default"' ? text : `${text} COLLATE pg_catalog."default"`;
}

function partSql(key: IndexKey, value: string): string {
  const { equality, collationSql, typeSql } = key;
  if (equality === 'lower') return `pg_catalog.lower(${value}::pg_catalog.text COLLATE pg_catalog."default")`;
  if (equality !== 'hash') return textSql(key, value);
  const collated = `${value}::${typeSql}${collationSql === null ? '' : ` COLLATE ${collationSql}`}`;
  return `pg_catalog.hash_array_extended(ARRAY[${collated}], 0)::pg_catalog.text COLLATE pg_catalog."default"`;
}
