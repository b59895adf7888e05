import { unsupported, type QualifiedName, type Relation, type RelayedTable } from '@pgyard/planner';
import type { CrossingKey } from '@pgyard/shard-map/internal';
import type { Lease } from '../cluster/nodes/lease';
import type { TextRows } from '../driver/connection';

/** What happened to one row under a foreign key that crosses shards: a child points to `values`, or a parent lost them. */
export interface KeyEvent {
  /** The same for all events of one end of one key. */
  readonly id: string;
  readonly key: CrossingKey;
  readonly kind: 'point' | 'delete' | 'update';
  readonly values: TextRows[number];
  readonly becomes: TextRows[number] | undefined;
}

export interface ServerFacts {
  readonly keepsSnapshot: boolean;
  /** The major version. */
  readonly version: number;
}

/** The parents that rows of one table are waiting for. */
interface Orphans {
  readonly name: Required<QualifiedName>;
  readonly values: Map<string, TextRows[number]>;
}

const MAX_DEFERRED = 1_000_000;
/** All are looked for again whenever the parents' table is written. */
const MAX_LATE_PARENTS = 10_000;

/** What a transaction's triggers have left for the router: foreign keys to check, and rows to take to other shards. */
export class TransactionWork {
  /** The connections whose shards may have some in their logs. */
  readonly logs = new Set<Lease>();
  /** They stay until the commit, even once they have been checked, since a savepoint may outlive that check. */
  readonly deferred: KeyEvent[] = [];
  /** By their table's OID. Like the above, they stay until the commit. */
  readonly orphans = new Map<number, Orphans>();
  /** Of the shard that last gave any. */
  server: ServerFacts = { keepsSnapshot: false, version: 0 };
  /** A statement is under way, whose steps must all have run before any of it is done. */
  isInStatement = false;

  private readonly relayed = new Map<string, RelayedTable>();

  get isDue(): boolean {
    return this.logs.size > 0;
  }

  /** Something may have to be done when a statement ends. */
  get isWatchful(): boolean {
    return this.logs.size + this.orphans.size > 0;
  }

  defer(events: readonly KeyEvent[]): void {
    for (const event of events) this.deferred.push(event);
    if (this.deferred.length <= MAX_DEFERRED) return;
    throw unsupported(
      `this transaction has deferred the check of more than ${MAX_DEFERRED} rows whose foreign keys cross shards.`,
      'run SET CONSTRAINTS ALL IMMEDIATE first, or use several transactions.',
    );
  }

  /** For rows that have been written before their parents, under a foreign key that may be deferred. */
  awaitParents({ oid, schema, name }: Relation, rows: TextRows): void {
    if (rows.length === 0) return;
    const own = this.orphans.get(oid) ?? { name: { schema, name }, values: new Map<string, TextRows[number]>() };
    this.orphans.set(oid, own);
    for (const row of rows) own.values.set(JSON.stringify(row), row);
    if (own.values.size <= MAX_LATE_PARENTS) return;
    throw unsupported(
      `this transaction has written rows of "${name}" before more than ${MAX_LATE_PARENTS} of their parents.`,
      'insert the parents first.',
    );
  }

  /** The unlisted tables whose new rows may come from other shards. */
  expect(tables: readonly RelayedTable[]): void {
    for (const table of tables) this.relayed.set(`${table.schema}\0${table.name}`, table);
  }

  expected(schema: string, name: string): RelayedTable | undefined {
    return this.relayed.get(`${schema}\0${name}`);
  }

  /** `mark` is how many were deferred at the savepoint. */
  rollBackTo(mark: number): void {
    this.deferred.length = Math.min(mark, this.deferred.length);
  }
}
