import type { KeyType } from '@pgyard/shard-map';
import type { KeyAction } from '@pgyard/shard-map/internal';

import type { TableName } from '../table-name';

export interface Column {
  readonly name: string;
  /** Missing if it cannot be a shard key. */
  readonly keyType: KeyType | undefined;
  readonly isNullable: boolean;
}

/** A table together with its partitions, or with the tables that inherit from it. They are placed as one. */
export interface Table extends TableName {
  /** Its name in a config. */
  readonly label: string;
  readonly columns: readonly Column[];
  /** The columns of each unique index, the primary key's first. */
  readonly uniqueKeys: readonly (readonly string[])[];
  /** Its partitions, and the tables that inherit from it. */
  readonly members: readonly TableName[];
  /** Other tables inherit from it, and its foreign keys do not cover their rows. */
  readonly isInherited: boolean;
  readonly hasRowSecurity: boolean;
  /** It has rules, or triggers on INSERT or DELETE, so an UPDATE cannot take a row to another shard. */
  readonly pinsRows: boolean;
  /** With indexes and TOAST. */
  readonly bytes: number;
  /** What a scan reads. */
  readonly heapBytes: number;
  readonly writesPerSecond: number;
  /** Why it can only stay on the home shard. */
  readonly obstacle: string | undefined;
  /** The other tables that its triggers, defaults and checks may read, and do not write. */
  readonly reads: readonly string[];
  readonly writes: readonly string[];
}

/** A foreign key. Its ends are the labels of whole tables, also if it is defined on a partition. */
export interface Link {
  readonly name: string;
  readonly child: string;
  readonly parent: string;
  readonly columns: readonly string[];
  readonly parentColumns: readonly string[];
  readonly isNullable: boolean;
  readonly onDelete: KeyAction;
  /** It is validated, has no generated column and joins the two whole tables, so it can place the child's rows. */
  readonly canPlace: boolean;
}

export interface SchemaModel {
  readonly tables: ReadonlyMap<string, Table>;
  readonly links: readonly Link[];
}

export interface Tenant {
  readonly table: Table;
  readonly key: string;
  readonly keyType: KeyType;
}

export function columnOf(table: Table | undefined, name: string | undefined): Column | undefined {
  return table?.columns.find((column) => column.name === name);
}
