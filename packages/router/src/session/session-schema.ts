import { isDeepStrictEqual } from 'node:util';
import { ANY_LISTED, type Effects, type Relation, type SchemaSnapshot, type Statement } from '@pgyard/planner';
import { located } from '../cluster/nodes/failures';
import { SEARCH_PATH_SQL } from '../cluster/schema/catalog-queries';
import { SchemaCache } from '../cluster/schema/schema-cache';
import {
  NO_SEARCH_PATH,
  searchPathOf,
  type SchemaView,
  type SearchPath,
  type SharedSchema,
} from '../cluster/schema/shared-schema';
import { IDENTITY_SETTINGS } from '../config/settings';
import type { Connection, TextRows } from '../driver/connection';
import type { Session } from './session';
import { settingNames } from './state-tracker';

const PATH_SETTINGS = ['search_path', ...IDENTITY_SETTINGS];

/**
 * The schema as one client sees it. With sharding its own search_path, temporary tables and uncommitted DDL decide
 * what a name means, and only its own connections can tell.
 */
export class SessionSchema {
  /** Counts the client's statements that may have changed what a name means. */
  changes = 0;
  private own: SchemaCache | undefined;
  private path: { value: SearchPath; version: number } | undefined;
  private pathChanged = false;

  constructor(
    readonly shared: SharedSchema,
    private readonly session: Pick<Session, 'home' | 'leases' | 'tracker' | 'transaction'>,
  ) {}

  /** Its look-ups may run on the client's own connections. */
  get isPrivate(): boolean {
    return this.pathChanged || this.cache() !== this.shared.cache;
  }

  /** Undefined if a server must be asked first. */
  peek(statement: Statement): SchemaView | undefined {
    const { shared } = this;
    if (!this.session.home.options.sharding || statement.names.length === 0)
      return { cache: shared.cache, path: NO_SEARCH_PATH };
    const cache = this.cache();
    const isPrivate = cache !== shared.cache;
    if (!isPrivate && !this.pathChanged) return shared.searchPath && { cache, path: shared.searchPath };
    return this.path?.version === shared.cache.version ? { cache, path: this.path.value } : undefined;
  }

  async load(statement: Statement): Promise<SchemaView> {
    const { shared } = this;
    for (;;) {
      const view = this.peek(statement);
      if (view) return view;
      if (!this.own && !this.pathChanged) await shared.loadSearchPath();
      else {
        const value = searchPathOf(await this.ask(SEARCH_PATH_SQL, [], this.own !== undefined));
        this.path = { value, version: shared.cache.version };
        this.own?.clear();
      }
    }
  }

  /** After each statement. */
  note(effects: Effects, values: readonly unknown[] | undefined): void {
    if (effects.changesSchema || effects.pins) {
      this.own = this.path = undefined;
      this.changes++;
    }
    if (effects.settings.length === 0) return;
    if (settingNames(effects.settings, values).some((name) => name === ANY_LISTED || PATH_SETTINGS.includes(name))) {
      this.pathChanged = true;
      this.path = undefined;
    }
  }

  /** After a commit or a rollback, even a partial one: DDL and SET may have been undone. */
  transactionMoved(): void {
    const { transaction, leases } = this.session;
    if (this.own || transaction?.changedSchema || transaction?.changedSettings) this.own = this.path = undefined;
    if (transaction?.state === 'ending')
      this.pathChanged = PATH_SETTINGS.some((name) => leases.settings.values.has(name));
  }

  /** Runs SQL of ours as this client: on the home shard, or unless `onHome` wherever its transaction already is. */
  ask(text: string, values: unknown[], onHome: boolean): Promise<TextRows> {
    return this.onHome((connection) => connection.rows(text, values), onHome);
  }

  async onHome<T>(work: (connection: Connection) => Promise<T>, insist = true): Promise<T> {
    const { transaction, leases, home } = this.session;
    const arrivedAt = performance.now();
    const lease = await (transaction
      ? transaction.leaseForLookup(home, arrivedAt, insist)
      : leases.primary(home, arrivedAt));
    try {
      return await work(lease.connection);
    } catch (error) {
      throw located(error, lease);
    } finally {
      leases.end(lease);
    }
  }

  /** Asks the server, and drops the table from the cache if it is not. */
  async isCurrent(table: Relation): Promise<boolean> {
    await this.cache().revalidate([table.name]);
    return (await this.relationsNamed([table.name])).some((now) => isDeepStrictEqual(now, table));
  }

  /** In any schema. */
  async relationsNamed(names: readonly string[]): Promise<Relation[]> {
    const snapshot = await this.snapshot(names);
    return names.flatMap((name) => snapshot.relations({ name }));
  }

  /** Without a search_path. */
  snapshot(names: readonly string[]): Promise<SchemaSnapshot> {
    return this.cache().load(names, []);
  }

  private cache(): SchemaCache {
    const { tracker, transaction } = this.session;
    if (!tracker.hasTemporaryObjects && !transaction?.changedSchema) return this.shared.cache;
    return (this.own ??= new SchemaCache((text, values) => this.ask(text, values, true)));
  }
}
