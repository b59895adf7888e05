import { canonicalKey, type KeyType, type ShardKey } from '@pgyard/shard-map';
import { dependsOnServer } from '@pgyard/shard-map/internal';
import type { Node, TypeName } from 'libpg-query';
import { dottedName } from '../sql/names';

/** A key; null for NULL; undefined where only the server can tell. */
export type KeyValue = ShardKey | null | undefined;
export type KeyReader = (values: readonly unknown[]) => KeyValue;
/** Undefined where only the server can tell. */
export type KeyListReader = (values: readonly unknown[]) => readonly KeyValue[] | undefined;

const TYPES: ReadonlyMap<string, KeyType> = new Map([
  ['int2', 'integer'],
  ['int4', 'integer'],
  ['int8', 'integer'],
  ['text', 'text'],
  ['varchar', 'text'],
  ['uuid', 'uuid'],
  ['date', 'date'],
  ['timestamp', 'timestamp'],
  ['timestamptz', 'timestamptz'],
]);

/** What a cast to this type gives, if that is a key or an array of keys, and is not cut to a length. */
export function castKeyType(type: TypeName | undefined, shape: 'scalar' | 'array' = 'scalar'): KeyType | undefined {
  const { schema = 'pg_catalog', name } = dottedName(type?.names);
  if (schema !== 'pg_catalog' || type?.typmods || !!type?.arrayBounds !== (shape === 'array')) return undefined;
  return TYPES.get(name);
}

/** The type of a constant or a cast, where its own text fixes that. */
export function staticKeyType(node: Node | undefined, shape: 'scalar' | 'array' = 'scalar'): KeyType | undefined {
  if (!node) return undefined;
  if ('TypeCast' in node) {
    // A cast keeps the collation of a column, and that may not compare by bytes.
    const type = castKeyType(node.TypeCast.typeName, shape);
    if (shape === 'scalar' && type !== 'text') return type;
    return type && (shape === 'array' ? keyListReader : keyReader)(node, type) && type;
  }
  return shape === 'scalar' && 'A_Const' in node && node.A_Const.ival ? 'integer' : undefined;
}

/** The key that a literal or parameter, under any casts, stands for when it is compared with or stored in a key. */
export function keyOfConstant(node: Node, type: KeyType, values: readonly unknown[]): KeyValue {
  return keyReader(node, type)?.(values);
}

/** Like `keyOfConstant`, with the work that does not depend on the values done once. Undefined if it is no constant. */
export function keyReader(node: Node | undefined, type: KeyType): KeyReader | undefined {
  if (!node) return undefined;
  if ('ParamRef' in node) {
    const index = (node.ParamRef.number ?? 0) - 1;
    return (values) => keyOfValue(type, values[index]);
  }
  if ('A_Const' in node) {
    const { isnull, ival, fval, sval } = node.A_Const;
    // A number beyond int4 is an fval. As text, `007` and `1.0` would not be what was written.
    const digits = fval && canonicalKey('integer', fval.fval);
    const written = ival ? (ival.ival ?? 0) : sval ? (sval.sval ?? '') : digits;
    const key = isnull ? null : canonicalKey(type, written);
    return () => key;
  }
  if (!('TypeCast' in node)) return undefined;
  const through = readableCast(node.TypeCast.typeName, 'scalar', type);
  const inner = through && keyReader(node.TypeCast.arg, through);
  return inner && (through === type ? inner : (values) => converted(type, inner(values)));
}

/** For the array in `key = ANY (…)`. */
export function keyListReader(node: Node | undefined, type: KeyType): KeyListReader | undefined {
  if (!node) return undefined;
  if ('ParamRef' in node) {
    const index = (node.ParamRef.number ?? 0) - 1;
    return (values) => keysOfValue(type, values[index]);
  }
  if ('A_Const' in node) {
    const keys = node.A_Const.isnull ? [] : keysOfValue(type, node.A_Const.sval?.sval ?? '');
    return () => keys;
  }
  if ('A_ArrayExpr' in node) {
    const elements = node.A_ArrayExpr.elements ?? [];
    const readers = elements.flatMap((element) => keyReader(element, type) ?? []);
    return readers.length === elements.length ? (values) => readers.map((read) => read(values)) : undefined;
  }
  if (!('TypeCast' in node)) return undefined;
  const through = readableCast(node.TypeCast.typeName, 'array', type);
  const inner = through && keyListReader(node.TypeCast.arg, through);
  return inner && (through === type ? inner : (values) => inner(values)?.map((key) => converted(type, key)));
}

/** The extension may be in any schema. */
export function isCastToCitext(type: TypeName | undefined, shape: 'scalar' | 'array' = 'scalar'): boolean {
  return dottedName(type?.names).name === 'citext' && !!type?.arrayBounds === (shape === 'array');
}

/** What a cast gives, if the key of type `wanted` follows from that whatever the session's settings are. */
function readableCast(name: TypeName | undefined, shape: 'scalar' | 'array', wanted: KeyType): KeyType | undefined {
  if (wanted === 'citext' && isCastToCitext(name, shape)) return wanted;
  const given = castKeyType(name, shape);
  // Compared with text, a citext matches by case too. Those rows are among the ones that have the key.
  if (!given || given === wanted || given === 'text' || (given === 'date' && wanted === 'timestamp')) return given;
  return dependsOnServer(given) || dependsOnServer(wanted) ? undefined : given;
}

function keyOfValue(type: KeyType, value: unknown): KeyValue {
  return value === null || value === undefined ? null : canonicalKey(type, value);
}

function converted(type: KeyType, key: KeyValue): KeyValue {
  return key === null || key === undefined ? key : canonicalKey(type, key);
}

// Array literals with quotes, escapes, bounds or more dimensions are left to the server.
const PLAIN_ARRAY = /^\{[^{}"\\]*\}$/;
const ARRAY_SPACE = /^[ \t\n\r]+|[ \t\n\r]+$/g;

function keysOfValue(type: KeyType, value: unknown): KeyValue[] | undefined {
  if (value === null || value === undefined) return [];
  if (Array.isArray(value)) return value.flat(5).map((element) => keyOfValue(type, element));
  if (typeof value !== 'string' || !PLAIN_ARRAY.test(value) || /[\v\f]/.test(value)) return undefined;
  if (value === '{}') return [];
  return value
    .slice(1, -1)
    .split(',')
    .map((element) => element.replace(ARRAY_SPACE, ''))
    .map((element) => (element.toLowerCase() === 'null' ? null : canonicalKey(type, element)));
}
