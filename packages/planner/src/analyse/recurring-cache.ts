import { LRUCache } from 'lru-cache';

/** After this many newcomers, those that have left are no longer recognised when they come again. */
const MAX_TRACES = 30_000;
const [FNV_OFFSET, FNV_PRIME] = [0x811c9dc5, 0x01000193];

export interface RecurringLimits {
  /** For what has been asked for more than once. */
  readonly bytes: number;
  /** For what has been asked for once. */
  readonly newcomerBytes: number;
  readonly maxEntryBytes: number;
  readonly sizeOf: (key: string) => number;
}

/**
 * A cache in which a key must come twice to stay. Keys that never come again would otherwise push out those that do,
 * and keep the whole allowance filled with garbage.
 */
export class RecurringCache<Value extends object> {
  private readonly regulars: LRUCache<string, Value>;
  private readonly newcomers: LRUCache<string, Value>;
  /** Hashes of past newcomers. A collision only lets a key stay early. */
  private readonly traces = new Set<number>();

  constructor({ bytes, newcomerBytes, maxEntryBytes, sizeOf }: RecurringLimits) {
    const sizeCalculation = (_value: Value, key: string): number => sizeOf(key);
    this.regulars = new LRUCache({ maxSize: bytes, maxEntrySize: maxEntryBytes, sizeCalculation });
    this.newcomers = new LRUCache({ maxSize: newcomerBytes, sizeCalculation });
  }

  get(key: string): Value | undefined {
    const regular = this.regulars.get(key);
    if (regular) return regular;
    const newcomer = this.newcomers.get(key);
    if (newcomer) {
      this.newcomers.delete(key);
      this.regulars.set(key, newcomer);
    }
    return newcomer;
  }

  set(key: string, value: Value): void {
    const hash = hashOf(key);
    if (this.traces.has(hash)) return void this.regulars.set(key, value);
    if (this.traces.size === MAX_TRACES) this.traces.clear();
    this.traces.add(hash);
    this.newcomers.set(key, value);
  }
}

function hashOf(key: string): number {
  let hash = FNV_OFFSET;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), FNV_PRIME);
  return hash;
}
