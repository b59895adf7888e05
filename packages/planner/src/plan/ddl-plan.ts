import type { YardError } from '@pgyard/errors';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import type { QualifiedName } from '../sql/names';

/**
 * - `mirror`: on every shard, in one transaction.
 * - `stepwise`: on every shard, each by itself, since PostgreSQL may allow it in no transaction.
 * - `lock`: on every shard, in the client's transaction.
 * - `servers`: once on each server, in one transaction.
 * - `database`: on each shard for its own database, if it names the home shard's.
 * - `refresh`: fills a materialized view on the home shard, new or not, with rows from wherever they are.
 * - `block`: a DO block that changes no schema, on the home shard, while the sharded tables that it uses are empty.
 * - `claims`: no text of the caller's. It brings the checks across shards in line with an index that was built or dropped.
 */
export type DdlWay = 'block' | 'claims' | 'mirror' | 'stepwise' | 'lock' | 'servers' | 'database' | 'refresh';

/** The relations in a statement's text. */
export interface DdlNames {
  /** Those that it changes or creates. */
  readonly subjects: readonly QualifiedName[];
  readonly all: readonly QualifiedName[];
  /** The subject is new, so the name does not mean a relation that is there already. */
  readonly creates: boolean;
  /** Which tables may have other columns, constraints, triggers or names afterwards. */
  readonly reshapes: 'none' | 'named' | 'any';
}

/** The tables whose rows a DO block uses. It runs only if they have none. */
export interface EmptyTables {
  readonly tables: readonly QualifiedName[];
  readonly refusal: () => YardError;
}

export interface DdlPlan {
  readonly kind: 'ddl';
  readonly way: DdlWay;
  /** Home first. Temporary objects, and those that only the home shard has, narrow this when it runs. */
  readonly shards: readonly ShardName[];
  readonly reason: string;
  readonly map: ShardMap;
  readonly tree: Node;
  readonly names: DdlNames;
  /** Of CREATE TABLE AS and SELECT INTO: makes the table without its rows. */
  readonly emptySql?: string;
  /** Fills that table, if the home shard cannot do so by itself. */
  readonly fillSql?: string;
  /** Of `claims`: the index whose rows are to be claimed, now that it has its triggers. */
  readonly indexToFill?: string;
  readonly whileEmpty?: EmptyTables;
  /** Of a DO block: the statements in it, and whether it builds any of them at run time. */
  readonly block?: { readonly trees: readonly Node[]; readonly dynamic: boolean; readonly changesRoles: boolean };
}
