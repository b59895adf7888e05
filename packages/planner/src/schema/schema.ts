import type { ClaimState } from '@pgyard/shard-map/internal';
import type { Node } from 'libpg-query';
import type { QualifiedName } from '../sql/names';

/** Objects from here up are not built in, and their OIDs differ from shard to shard. */
export const FIRST_USER_OID = 16_384;

/**
 * What the home shard's system catalogs say about the names that one statement uses, directly or through views,
 * policies and function bodies. Names resolve by the caller's search_path. Immutable.
 */
export interface Schema {
  relation(name: QualifiedName): Relation | undefined;
  /** Every overload that the name could mean. Empty if there is none. */
  routines(name: QualifiedName): readonly Routine[];
  /** The functions behind user-defined operators of this name. Built-in operators are left out. */
  operators(name: QualifiedName): readonly Routine[];
}

export interface Relation {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  readonly kind: 'table' | 'view' | 'materialized-view' | 'foreign-table' | 'sequence' | 'other';
  readonly persistence: 'permanent' | 'unlogged' | 'temporary';
  /** In `pg_catalog` or `information_schema`. */
  readonly system: boolean;
  /** In the order of `SELECT *`. */
  readonly columns: readonly Column[];
  readonly primaryKey: readonly string[];
  /** The columns of each unique index other than the primary key. Expressions are left out. */
  readonly uniqueColumns: readonly (readonly string[])[];
  /** The valid ones, the primary key's among them. */
  readonly uniqueIndexes: readonly UniqueIndex[];
  /** Its deferrable primary key, unique and exclusion constraints. */
  readonly deferrable: readonly { readonly name: string; readonly isPrimary: boolean }[];
  readonly rowSecurity: boolean;
  /** The tables that this one is a partition or child of, nearest first. It is placed as they are. */
  readonly ancestors: readonly Required<QualifiedName>[];
  /** The defining SELECT, with every name outside `pg_catalog` qualified. Missing for system views. */
  readonly view?: { readonly tree: Node; readonly securityInvoker: boolean };
  /** The expressions of its row security policies, as `SELECT <expression>`, qualified likewise. */
  readonly policies: readonly Node[];
  /** The expressions of its check constraints, those of its columns' domains too. */
  readonly checkSql: readonly string[];
  /** The functions of the application's own triggers on it. */
  readonly triggers: readonly Trigger[];
  /** The other tables with such triggers that a change of it may reach, as its partitions or through cascades. */
  readonly reaches: readonly Required<QualifiedName>[];
  readonly isPartitioned: boolean;
  readonly hasDeferrableTriggers: boolean;
  /** One of those fires for each statement. If this is missing, any of them may. */
  readonly hasStatementTriggers: boolean;
  /** The functions that its defaults, generated columns and checks call, those of its columns' domains too. */
  readonly impliedCalls: readonly Required<QualifiedName>[];
  /** The tables that its rules use, itself among them. A view's own definition is no rule here. */
  readonly ruleTables: readonly Required<QualifiedName>[];
  /** It has the trigger that its placement calls for: the guard, or the one that records changes. */
  readonly hasPlacementTrigger: boolean;
  /** Its guard hands the router a row that an UPDATE gives to another shard. */
  readonly relocates: boolean;
  /** For a table that has a parent, the name of the foreign key that leads there. */
  readonly placedBy: string | null;
  readonly foreignKeys: readonly ForeignKey[];
  /** A foreign key that routers enforce points at it. */
  readonly isCrossingParent: boolean;
  /** A foreign key points at it. */
  readonly referenced: boolean;
  /** It has a foreign key with ON DELETE or ON UPDATE actions. */
  readonly cascadedInto: boolean;
  /** The functions that take one of its rows, and so can be called as if they were columns. */
  readonly rowFunctions: readonly string[];
  readonly hasRules: boolean;
  /** By inheritance. Partitions do not count. */
  readonly hasChildren: boolean;
}

/** By the name of its function. */
export interface Trigger extends Required<QualifiedName> {
  /** As in `pg_trigger.tgtype`. */
  readonly events: number;
  readonly isRow: boolean;
  readonly transitionTables: readonly string[];
}

export interface ForeignKey {
  readonly name: string;
  readonly columns: readonly string[];
  readonly parent: Required<QualifiedName>;
  readonly parentColumns: readonly string[];
  readonly isValidated: boolean;
  readonly isDeferrable: boolean;
  /** Routers enforce it, and the servers do not. */
  readonly isRelaxed: boolean;
}

export interface UniqueIndex {
  /** Also that of its constraint, if it has one. */
  readonly name: string;
  /** What it compares. Null stands for an expression. */
  readonly keys: readonly (string | null)[];
  /** Every column that it reads, in its expressions and its predicate too. */
  readonly columns: readonly string[];
  /** Two rows can never be seen with keys that `=` calls equal: it is not partial or deferrable, and compares alike. */
  readonly isStrict: boolean;
  /** Set if the cluster checks it across shards. */
  readonly claims: ClaimState | null;
}

export interface Column {
  readonly name: string;
  readonly typeOid: number;
  /** `typeOid`, or for a domain the type that it is finally based on. */
  readonly baseTypeOid: number;
  /** Ready for a cast, with its modifier and schema: `numeric(10,2)`, `public.mood[]`. */
  readonly typeSql: string;
  /** That of `baseTypeOid`, without a modifier: a cast to it never cuts a value short. */
  readonly baseTypeSql: string;
  /** Ready for a COLLATE clause. Missing if the type has no collation or uses the database's. */
  readonly collationSql?: string;
  /** Its collation may call different strings equal. */
  readonly nondeterministic?: boolean;
  /** The n of varchar(n), also through a domain. */
  readonly maxLength?: number;
  /** The n of timestamp(n) or timestamptz(n), likewise. */
  readonly precision?: number;
  /** Its base type is citext, whose OID is not fixed. */
  readonly isCitext?: true;
  readonly notNull: boolean;
  /** The default as SQL, if there is one. */
  readonly defaultSql?: string;
  /** That of its domain, if it has none of its own. */
  readonly domainDefaultSql?: string;
  /** Some role has rights on it that it may lack on the whole table. */
  readonly hasGrants?: true;
  /** Some role may insert other columns of the table, but may not name this one. */
  readonly insertWithheld?: true;
  readonly identity?: 'always' | 'by-default';
  /** The sequences that its default or its identity draws from, ready for a cast to regclass. */
  readonly sequences?: readonly string[];
  readonly generated: boolean;
}

export interface Routine {
  readonly schema: string;
  readonly name: string;
  readonly kind: 'function' | 'aggregate' | 'window' | 'procedure';
  readonly volatility: 'immutable' | 'stable' | 'volatile';
  readonly returnsSet: boolean;
  readonly builtIn: boolean;
  /** Every argument has a type that a shard key can have, and it is not one of citext's own. */
  readonly takesKeys?: boolean;
  /** Missing for functions that are built in or written in C. */
  readonly body?: RoutineBody;
  /** Its CREATE statement, if it is in SQL or PL/pgSQL. */
  readonly definition?: string | null;
}

/** What a function's source may do, judged from its tokens, so erring towards more. */
export interface RoutineBody {
  /** Every identifier: any of them may be a table or another function. */
  readonly names: readonly string[];
  /** It builds SQL at run time, or is in a language that we cannot read. */
  readonly dynamic: boolean;
  /** The settings that it sets by name. */
  readonly settings: readonly string[];
  /** It sets a setting whose name it computes. */
  readonly computesSetting: boolean;
  /** It may make or drop temporary objects, prepared statements or subscriptions to a channel. */
  readonly keepsState: boolean;
  /** It has NOTIFY or pg_notify in its own text, or in a string that it may execute. */
  readonly notifies?: 'plainly' | 'dynamically' | undefined;
  /** Those of `names` that may be tables which it changes. */
  readonly targets: readonly string[];
}
