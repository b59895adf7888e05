import type { KeyType, ShardKey } from './key';

// Everything is qualified, built in and immutable: it means the same under any search_path, and a publication's row
// filter accepts it.
export const SQL_TYPES: Record<KeyType, string> = {
  integer: 'pg_catalog.int8',
  text: 'pg_catalog.text',
  uuid: 'pg_catalog.uuid',
};

const HASH_FUNCTIONS: Record<KeyType, string> = {
  integer: 'pg_catalog.hashint8extended',
  text: 'pg_catalog.hashtextextended',
  uuid: 'pg_catalog.uuid_hash_extended',
};

/** The column as the widest type of its kind; text compares by bytes. */
export function keySql(type: KeyType, quotedColumn: string): string {
  const cast = `(${quotedColumn})::${SQL_TYPES[type]}`;
  return type === 'text' ? `(${cast} COLLATE pg_catalog."C")` : cast;
}

export function virtualShardSql(type: KeyType, operand: string, virtualShards: number): string {
  const mask = `${virtualShards - 1}::pg_catalog.int8`;
  return `(${HASH_FUNCTIONS[type]}(${operand}, 0::pg_catalog.int8) OPERATOR(pg_catalog.&) ${mask})`;
}

export function compareSql(type: KeyType, operand: string, operator: '>=' | '<', key: ShardKey): string {
  return `${operand} OPERATOR(pg_catalog.${operator}) ${literal(String(key))}::${SQL_TYPES[type]}`;
}

export function oneOfSql(type: KeyType, operand: string, keys: readonly ShardKey[]): string {
  if (keys.length === 0) return 'false';
  const elements = keys.map((key) => (type === 'text' ? `"${String(key).replace(/["\\]/g, '\\$&')}"` : String(key)));
  return `(${operand} OPERATOR(pg_catalog.=) ANY (${literal(`{${elements.join(',')}}`)}::${SQL_TYPES[type]}[]))`;
}

// The E form reads the same whatever standard_conforming_strings is.
function literal(text: string): string {
  const quoted = text.replaceAll("'", "''");
  return text.includes('\\') ? `E'${quoted.replaceAll('\\', '\\\\')}'` : `'${quoted}'`;
}

/** A row's key as text that no setting changes, and that `canonicalKey` reads. */
export function keyTextSql(type: KeyType, quotedColumn: string): string {
  return `${keySql(type, quotedColumn)}::pg_catalog.text`;
}
