import { DOTLESS_I } from './citext-key';
import { isTextual, type KeyType, type ShardKey } from './key';

// Everything is qualified, built in and immutable: it means the same under any search_path, and a publication's row
// filter accepts it.
export const SQL_TYPES: Record<KeyType, string> = {
  integer: 'pg_catalog.int8',
  text: 'pg_catalog.text',
  uuid: 'pg_catalog.uuid',
  citext: 'pg_catalog.text',
  date: 'pg_catalog.date',
  timestamp: 'pg_catalog.timestamp',
  timestamptz: 'pg_catalog.timestamptz',
};

const SEED = '0::pg_catalog.int8';
const FIRST_DAY = `'2000-01-01'::pg_catalog.date`;

/** The column as the widest type of its kind. Text compares by bytes, and citext is folded as its own `=` folds it. */
export function keySql(type: KeyType, quotedColumn: string): string {
  const cast = `(${quotedColumn})::${SQL_TYPES[type]}`;
  if (type === 'text') return `(${cast} COLLATE pg_catalog."C")`;
  if (type !== 'citext') return cast;
  const lowered = `pg_catalog.lower(${cast} COLLATE pg_catalog."default")`;
  return `(pg_catalog.replace(${lowered}, pg_catalog.chr(${DOTLESS_I}), 'i') COLLATE pg_catalog."C")`;
}

/** A row's key as text that is the same under any session's settings. `storedKeyOf` reads it. */
export function keyTextSql(type: KeyType, quotedColumn: string): string {
  const key = keySql(type, quotedColumn);
  if (type === 'date' || type === 'timestamp') return `(pg_catalog.to_json(${key}) OPERATOR(pg_catalog.#>>) '{}')`;
  // Among a function's arguments, "C" would clash with another explicit collation.
  if (isTextual(type)) return `(${key} COLLATE pg_catalog."default")`;
  if (type !== 'timestamptz') return `${key}::pg_catalog.text`;
  // to_char gives NULL for infinity, which every DateStyle prints alike.
  return `COALESCE(pg_catalog.to_char(${inUtc(key)}, 'YYYY-MM-DD HH24:MI:SS.US"+00" BC'), ${key}::pg_catalog.text)`;
}

/** The function of each shard that tells whether it owns a key. citext is passed as text, so it needs its own name. */
export function ownsFunction(type: KeyType): string {
  return type === 'citext' ? 'pgyard.owns_citext' : 'pgyard.owns';
}

/** A call of that function. */
export function ownsSql(distribution: string, type: KeyType, quotedColumn: string): string {
  return `${ownsFunction(type)}(${literal(distribution)}, ${quotedColumn}::${SQL_TYPES[type]})`;
}

export function virtualShardSql(type: KeyType, operand: string, virtualShards: number): string {
  return `(${hashSql(type, operand)} OPERATOR(pg_catalog.&) ${virtualShards - 1}::pg_catalog.int8)`;
}

function hashSql(type: KeyType, operand: string): string {
  switch (type) {
    case 'integer':
      return `pg_catalog.hashint8extended(${operand}, ${SEED})`;
    case 'text':
    case 'citext':
      return `pg_catalog.hashtextextended(${operand}, ${SEED})`;
    case 'uuid':
      return `pg_catalog.uuid_hash_extended(${operand}, ${SEED})`;
    case 'date':
      // Before version 18 no hash function takes a date, and infinity cannot be subtracted.
      return hashSql(
        'integer',
        `(CASE WHEN pg_catalog.isfinite(${operand}) THEN ${operand} OPERATOR(pg_catalog.-) ${FIRST_DAY} WHEN ${operand} OPERATOR(pg_catalog.>) ${FIRST_DAY} THEN 2147483647 ELSE -2147483648 END)::pg_catalog.int8`,
      );
    case 'timestamp':
      return `pg_catalog.timestamp_hash_extended(${operand}, ${SEED})`;
    case 'timestamptz':
      return hashSql('timestamp', inUtc(operand));
  }
}

function inUtc(timestamptz: string): string {
  return `pg_catalog.timezone('0'::pg_catalog.interval, ${timestamptz})`;
}

export function compareSql(type: KeyType, operand: string, operator: '>=' | '<', key: ShardKey): string {
  return `${operand} OPERATOR(pg_catalog.${operator}) ${literal(String(key))}::${SQL_TYPES[type]}`;
}

export function oneOfSql(type: KeyType, operand: string, keys: readonly ShardKey[]): string {
  if (keys.length === 0) return 'false';
  const isQuoted = type !== 'integer' && type !== 'uuid';
  const elements = keys.map((key) => (isQuoted ? `"${String(key).replace(/["\\]/g, '\\$&')}"` : String(key)));
  return `(${operand} OPERATOR(pg_catalog.=) ANY (${literal(`{${elements.join(',')}}`)}::${SQL_TYPES[type]}[]))`;
}

// The E form reads the same whatever standard_conforming_strings is.
function literal(text: string): string {
  const quoted = text.replaceAll("'", "''");
  return text.includes('\\') ? `E'${quoted.replaceAll('\\', '\\\\')}'` : `'${quoted}'`;
}
