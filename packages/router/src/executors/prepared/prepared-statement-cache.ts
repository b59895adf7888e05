import type { Connection } from '../../driver/connection';
import type { Stored } from '../../driver/messages';
import type { StatementStats } from './statement-stats';

/** How many statements one connection keeps prepared. */
export const MAX_PREPARED_STATEMENTS = 200;
/**
 * A statement is then parsed again. The server does so by itself after a change to a table, but not to a type, a cast, a
 * collation or most settings. This keeps within the 3 s in which any change of the schema is noticed.
 */
const LIFE_MS = 2000;

const caches = new WeakMap<Connection, PreparedStatementCache>();

/** The statements that we have prepared on one connection. The oldest makes room. */
export class PreparedStatementCache {
  private readonly stored = new Map<StatementStats, Stored & { readonly expiresAt: number }>();
  private dropped: string[] = [];
  private named = 0;

  static of(connection: Connection): PreparedStatementCache {
    let cache = caches.get(connection);
    if (!cache) caches.set(connection, (cache = new PreparedStatementCache()));
    return cache;
  }

  /** Undefined if it is to be sent as text, as it is while its first run is still on its way. */
  take(stats: StatementStats): Stored | undefined {
    if (!stats.isPreparable) return undefined;
    const known = this.stored.get(stats);
    const now = performance.now();
    if (known) {
      if (!known.fields) return undefined;
      if (now < known.expiresAt) return known;
      this.drop(stats);
    }
    if (this.stored.size >= MAX_PREPARED_STATEMENTS) this.drop(this.stored.keys().next().value ?? stats);
    const name = `pgyard_${++this.named}`;
    const stored = { name, fields: undefined, evicts: this.dropped, expiresAt: now + LIFE_MS };
    this.dropped = [];
    this.stored.set(stats, stored);
    return stored;
  }

  /** The server is told with the next statement that is prepared. */
  drop(stats: StatementStats): void {
    const stored = this.stored.get(stats);
    if (stored) this.dropped.push(stored.name, ...(stored.fields ? [] : stored.evicts));
    this.stored.delete(stats);
  }
}
