import { canonicalKey, type DistributionDefinition, type TableDefinition } from '@pgyard/shard-map';

import { parseTableName } from '../table-name';
import { ConfigProblem } from './config-problem';
import type { DistributionFields, TableFields } from './config-schema';

const MAX_NAME_BYTES = 63;

export function toTable(text: string, fields: TableFields): TableDefinition {
  const { key, distribution, reference, lookup = [], assumeUnique = [] } = fields;
  const path = ['tables', text];
  const table = parseTableName(text);
  if (!table || text.includes('\0')) {
    const hint = 'write "table" or "schema.table". Put a part that holds a dot in double quotes.';
    throw new ConfigProblem(path, 'this is not a table name.', hint);
  }
  if (
    [table.schema, table.name, key ?? '', ...lookup, ...assumeUnique].some(
      (name) => Buffer.byteLength(name) > MAX_NAME_BYTES,
    )
  ) {
    const hint = 'give the shortened name that the server stores.';
    throw new ConfigProblem(path, `PostgreSQL cuts names off at ${MAX_NAME_BYTES} bytes.`, hint);
  }
  if (['pgyard', 'information_schema'].includes(table.schema) || table.schema.startsWith('pg_')) {
    throw new ConfigProblem(path, `the schema ${table.schema} is reserved.`, 'list only your own tables.');
  }
  const both = lookup.find((column) => assumeUnique.includes(column));
  if (both !== undefined) {
    const hint = 'keep it in one list. The index of "lookup" checks its values at no further cost.';
    throw new ConfigProblem([...path, 'assumeUnique'], `"${both}" is also under "lookup".`, hint);
  }
  if (reference) {
    if (lookup.length + assumeUnique.length > 0) {
      const field = lookup.length > 0 ? 'lookup' : 'assumeUnique';
      throw new ConfigProblem([...path, field], 'a reference table is whole on every shard.', `leave "${field}" out.`);
    }
    if (key === undefined && distribution === undefined) return { ...table, placement: { kind: 'reference' } };
    const hint = 'keep "key" to split its rows over the shards, or "reference" to have all of them on each.';
    throw new ConfigProblem(path, 'a table cannot be both sharded and a reference table.', hint);
  }
  if (key === undefined) {
    const hint = 'add "key": "column" or "reference": true. A table that is not listed stays on the home shard.';
    throw new ConfigProblem(path, 'this table has no "key".', hint);
  }
  return {
    ...table,
    placement: { kind: 'sharded', key, distribution: distribution ?? 'hash' },
    ...(lookup.length > 0 && { lookup: [...new Set(lookup)].sort() }),
    ...(assumeUnique.length > 0 && { assumeUnique: [...new Set(assumeUnique)].sort() }),
  };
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
