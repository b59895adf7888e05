import { analyse, sizeOfAnalysis, type Statement } from './analysis';
import { Patterns, type Match } from './patterns';
import { RecurringCache } from './recurring-cache';

const CACHE_BYTES = 32 * 1024 * 1024;
const RECENT_TEXTS = 1000;

/** Keeps the analysis of each text that recurs. The parser must be loaded. */
export class StatementCache {
  private readonly statements = new RecurringCache<Statement>({
    bytes: CACHE_BYTES,
    newcomerBytes: CACHE_BYTES / 32,
    maxEntryBytes: CACHE_BYTES / 8,
    sizeOf: sizeOfAnalysis,
  });
  private readonly patterns = new Patterns();
  private readonly recent: Set<string> | undefined;

  /** With `preparing`, a text that comes again gets an analysis of its own, which it needs to be prepared. */
  constructor(preparing = false) {
    this.recent = preparing ? new Set() : undefined;
  }

  get(text: string): Statement {
    let statement = this.statements.get(text);
    if (!statement) this.statements.set(text, (statement = analyse(text)));
    return statement;
  }

  /** Like `get`, but content with a pattern that the text fits. */
  read(text: string, values: readonly unknown[] | undefined): Statement | Match {
    const known = this.statements.get(text);
    if (known) return known;
    const match = this.recent?.has(text) ? undefined : this.patterns.match(text, values);
    if (!match) return this.get(text);
    if (this.recent?.size === RECENT_TEXTS) this.recent.clear();
    this.recent?.add(text);
    return match;
  }
}
