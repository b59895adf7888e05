import type { KeyType, TableDefinition } from '@pgyard/shard-map';
import { ancestorsSql, keyTextSql, parentPath, type ForeignKey } from '@pgyard/shard-map/internal';
import { escapeIdentifier } from 'pg';

/** SQL for the tenant of `row` of a sharded table, as text. It is NULL for a row that has none. */
export function tenantSql(
  entry: TableDefinition | undefined,
  row: string,
  keys: readonly ForeignKey[],
  keyType: KeyType,
): string {
  const path = parentPath(keys, entry);
  if (path) {
    const { from, key } = ancestorsSql(path, row);
    return `(SELECT ${keyTextSql(keyType, key)} ${from})`;
  }
  const key = entry?.placement.kind === 'sharded' ? entry.placement.key : '';
  return keyTextSql(keyType, `${row}.${escapeIdentifier(key)}`);
}
