import type { KeyType, ShardMap } from '@pgyard/shard-map';
import { claimTableName, keyTypeOfColumn } from '@pgyard/shard-map/internal';
import { uniqueColumnsOf } from '../placement/unique-columns';
import { keySpaceOf } from '../placement/usage';
import type { IdColumn, StoredIndex } from '../plan/by-id-plan';
import type { Column, Relation } from '../schema/schema';
import { linksOf } from '../placement/links';

/** The types whose canonical keys a server reads back as the same values, under any settings. */
const ID_TYPES: readonly string[] = ['integer', 'text', 'uuid', 'citext'];

export interface TableId {
  readonly column: Column;
  readonly id: IdColumn;
  readonly lookup: StoredIndex | undefined;
  /** It holds the id of a parent, which many rows may share. All of them are on that parent's shard. */
  readonly isPointer?: true;
}

/** The columns by which a row of this table can be found without its shard key. */
export function idColumnsOf(table: Relation, map: ShardMap): TableId[] {
  const unique = uniqueColumnsOf(table, map);
  const keys = keySpaceOf(table, map);
  const { schema = table.schema, name } = table.ancestors.at(-1) ?? table;
  return unique.flatMap(({ column, index, hasLookup }) => {
    const type = idTypeOf(column);
    if (!type || column.name === keys?.placement.key) return [];
    const lookup =
      hasLookup && index.claims && keys
        ? { id: index.claims.id, tableName: claimTableName(schema, name), keys }
        : undefined;
    return [{ column, id: { name: `${schema}.${name}.${column.name}`, type }, lookup }];
  });
}

/** The columns by which the children of one row can be found. They share what the pool remembers of that row. */
export function pointerColumnsOf(table: Relation, map: ShardMap): TableId[] {
  const key = keySpaceOf(table, map)?.placement.key;
  return linksOf(table, map).flatMap(({ columns: [name, another], parent, parentColumns }) => {
    const column = table.columns.find((one) => one.name === name);
    const type = column && idTypeOf(column);
    if (!type || another !== undefined || name === key) return [];
    return [
      {
        column,
        id: { name: `${parent.schema}.${parent.name}.${parentColumns[0]}`, type },
        lookup: undefined,
        isPointer: true,
      },
    ];
  });
}

function idTypeOf(column: Column): KeyType | undefined {
  const type = column.nondeterministic ? undefined : keyTypeOfColumn(column);
  return type && ID_TYPES.includes(type) ? type : undefined;
}
