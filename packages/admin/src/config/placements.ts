import {
  canonicalKey,
  type DistributionDefinition,
  type ShardedPlacement,
  type TableDefinition,
} from '@pgyard/shard-map';

import { parseTableName, type TableName } from '../table-name';
import { ConfigProblem, type FieldPath } from './config-problem';
import type { DistributionFields, TableFields } from './config-schema';

const MAX_NAME_BYTES = 63;
const SHARDED_FIELDS = ['lookup', 'assumeUnique', 'crossing', 'nulls', 'via'] as const;

export function toTables(entries: Readonly<Record<string, TableFields>>): TableDefinition[] {
  const tables = Object.entries(entries).map(([text, fields]) => toTable(text, fields));
  // The map refuses parents that are not listed, or lead in a circle.
  const distributionOf = (placement: ShardedPlacement, steps = 0): string => {
    const { parent } = placement;
    const above = parent && tables.find(({ schema, name }) => schema === parent.schema && name === parent.name);
    if (above?.placement.kind !== 'sharded' || steps > tables.length) return placement.distribution;
    return distributionOf(above.placement, steps + 1);
  };
  return tables.map(({ placement, ...table }) => ({
    ...table,
    placement: placement.kind === 'sharded' ? { ...placement, distribution: distributionOf(placement) } : placement,
  }));
}

function toTable(text: string, fields: TableFields): TableDefinition {
  const { key, distribution, reference, parent, lookup = [], assumeUnique = [], crossing = [] } = fields;
  const path = ['tables', text];
  const table = tableNamed(text, path);
  checkLengths([key ?? '', fields.via ?? '', ...lookup, ...assumeUnique, ...crossing], path);
  const both = lookup.find((column) => assumeUnique.includes(column));
  if (both !== undefined) {
    const hint = 'keep it in one list. The index of "lookup" checks its values at no further cost.';
    throw new ConfigProblem([...path, 'assumeUnique'], `"${both}" is also under "lookup".`, hint);
  }
  if (reference) {
    const field = SHARDED_FIELDS.find((name) => fields[name]?.length);
    if (field)
      throw new ConfigProblem([...path, field], 'a reference table is whole on every shard.', `leave "${field}" out.`);
    if ((key ?? distribution ?? parent) === undefined) return { ...table, placement: { kind: 'reference' } };
    const hint = 'keep "key" to split its rows over the shards, or "reference" to have all of them on each.';
    throw new ConfigProblem(path, 'a table cannot be both sharded and a reference table.', hint);
  }
  return {
    ...table,
    placement: parent === undefined ? byKey(fields, path) : byParent(parent, fields, path),
    ...(lookup.length > 0 && { lookup: [...new Set(lookup)].sort() }),
    ...(assumeUnique.length > 0 && { assumeUnique: [...new Set(assumeUnique)].sort() }),
    ...(crossing.length > 0 && { crossing: [...new Set(crossing)].sort() }),
  };
}

function byKey({ key, distribution = 'hash', nulls, via }: TableFields, path: FieldPath): ShardedPlacement {
  if (key === undefined) {
    const hint =
      'add "key": "column", "parent": "table" or "reference": true. A table that is not listed stays on the home shard.';
    throw new ConfigProblem(path, 'this table has no "key".', hint);
  }
  if (via !== undefined) throw new ConfigProblem([...path, 'via'], 'this table has no "parent".', 'leave "via" out.');
  return { kind: 'sharded', key, distribution, ...(nulls && { nulls }) };
}

function byParent(text: string, fields: TableFields, path: FieldPath): ShardedPlacement {
  const field = (['key', 'distribution', 'nulls', 'lookup'] as const).find((name) => fields[name]?.length);
  if (field) {
    const problem = 'a table with a "parent" has no shard key of its own.';
    throw new ConfigProblem([...path, field], problem, `leave "${field}" out, or "parent".`);
  }
  const { via } = fields;
  const parent = { ...tableNamed(text, [...path, 'parent']), ...(via !== undefined && { via }) };
  return { kind: 'sharded', key: '', distribution: 'hash', parent };
}

function tableNamed(text: string, path: FieldPath): TableName {
  const table = parseTableName(text);
  if (!table || text.includes('\0')) {
    const hint = 'write "table" or "schema.table". Put a part that holds a dot in double quotes.';
    throw new ConfigProblem(path, 'this is not a table name.', hint);
  }
  checkLengths([table.schema, table.name], path);
  if (['pgyard', 'information_schema'].includes(table.schema) || table.schema.startsWith('pg_')) {
    throw new ConfigProblem(path, `the schema ${table.schema} is reserved.`, 'list only your own tables.');
  }
  return table;
}

function checkLengths(names: readonly string[], path: FieldPath): void {
  if (names.every((name) => Buffer.byteLength(name) <= MAX_NAME_BYTES)) return;
  const hint = 'give the shortened name that the server stores.';
  throw new ConfigProblem(path, `PostgreSQL cuts names off at ${MAX_NAME_BYTES} bytes.`, hint);
}

export function toDistribution(name: string, fields: DistributionFields): DistributionDefinition {
  const path = ['distributions', name];
  const { keyType, ranges, list } = fields;
  // A key that does not parse is passed on as written, and the map reports it.
  const stored = (key: string | number | bigint): string => String(canonicalKey(keyType, key) ?? key);
  if (list && !ranges) {
    const entries = Object.entries(list).flatMap(([shard, keys]) => keys.map((key) => ({ key: stored(key), shard })));
    return { kind: 'list', name, keyType, entries, default: fields.default };
  }
  if (list || !ranges) throw new ConfigProblem(path, 'it needs either "ranges" or "list".', 'give one of the two.');
  if (fields.default !== undefined) {
    const hint = 'leave out "from" in the first range and "to" in the last to cover every key.';
    throw new ConfigProblem([...path, 'default'], 'only a list has a default shard.', hint);
  }
  return {
    kind: 'range',
    name,
    keyType,
    ranges: ranges.map(({ from, to, shard }) => ({
      from: from === undefined ? undefined : stored(from),
      to: to === undefined ? undefined : stored(to),
      shard,
    })),
  };
}
