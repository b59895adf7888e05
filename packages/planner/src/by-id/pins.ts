import type { KeyType, ShardKey } from '@pgyard/shard-map';
import type { RelationSource, Scan } from '../bind/bound';
import { keyListReader, keyReader, type KeyValue } from '../bind/constant';
import { keysOf, type KeySet } from '../prune/facts';
import type { Footprint } from '../prune/footprint';
import { idColumnsOf, pointerColumnsOf, type TableId } from './id-columns';

/** Each value once, and no NULL. Undefined where only the server can tell. */
export type PinReader = (values: readonly unknown[]) => readonly ShardKey[] | undefined;

/** One appearance of a table, of which only the rows with some values of a unique column matter. */
export interface Pin extends TableId {
  readonly source: RelationSource;
  readonly scan: Scan;
  readonly read: PinReader;
  /** It has one value, whatever the parameters are. */
  readonly isSingle: boolean;
}

export function pinsOf({ bound, constraints }: Footprint): Pin[] {
  return [...constraints.facts].flatMap(([source, facts]) => {
    const { scan } = source;
    if (!scan) return [];
    const { map } = bound.context;
    const pointers = bound.root.kind === 'write' ? [] : pointerColumnsOf(scan.relation, map);
    return [...idColumnsOf(scan.relation, map), ...pointers].flatMap((id) => {
      const term = source.columns.find((named) => named.term.column === id.column)?.term;
      const keys = term?.keyType === id.id.type ? finitePart(keysOf(term, facts)) : undefined;
      // The number of rows cannot tell whether those of several parents are all there.
      if (id.isPointer && keys?.kind !== 'value') return [];
      return keys ? [{ ...id, source, scan, read: readerOf(keys, id.id.type), isSingle: keys.kind === 'value' }] : [];
    });
  });
}

/** A list of values that holds all of these keys, if there is one. */
function finitePart(keys: KeySet | undefined): KeySet | undefined {
  if (!keys || keys.kind === 'bound' || keys.kind === 'null') return undefined;
  if (!('parts' in keys)) return keys;
  const parts = keys.parts.flatMap((part) => finitePart(part) ?? []);
  if (keys.kind === 'intersection') return parts.find(({ kind }) => kind === 'value') ?? parts[0];
  return parts.length === keys.parts.length ? { kind: 'union', parts } : undefined;
}

function readerOf(keys: KeySet, type: KeyType): PinReader {
  if (keys.kind === 'value') {
    const read = keyReader(keys.node, type);
    return (values) => {
      const key = read?.(values);
      return key === undefined ? undefined : key === null ? [] : [key];
    };
  }
  if (keys.kind === 'null') return () => undefined;
  if (!('parts' in keys)) {
    const read = keyListReader(keys.node, type);
    return (values) => distinct(read?.(values));
  }
  const readers = keys.parts.map((part) => readerOf(part, type));
  return (values) => distinct(readers.flatMap((read): readonly KeyValue[] => read(values) ?? [undefined]));
}

function distinct(keys: readonly KeyValue[] | undefined): ShardKey[] | undefined {
  if (!keys || keys.includes(undefined)) return undefined;
  return [...new Set(keys)].filter((key) => key !== null && key !== undefined);
}
