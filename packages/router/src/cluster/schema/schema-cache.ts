import { readNamedObjects, SchemaSnapshot, type NamedObjects } from '@pgyard/planner';
import { LRUCache } from 'lru-cache';
import { FINGERPRINTS_SQL, LOOKUP_SQL } from './catalog-queries';

/** Runs SQL on the home shard and gives each row as an array of unparsed text. */
export type CatalogQuery = (text: string, values: unknown[]) => Promise<(string | null)[][]>;

const MAX_NAMES = 20_000;

/** What the system catalogs say, looked up by name on first use. */
export class SchemaCache {
  /** Goes up whenever something that was handed out may have changed. */
  version = 0;
  private readonly known = new LRUCache<string, NamedObjects>({
    maxSize: MAX_NAMES,
    sizeCalculation: () => 1,
    // A name that is no longer here is no longer checked for changes, so nothing may go on relying on it.
    dispose: (_objects, _name, reason) => {
      if (reason !== 'set') this.version++;
    },
  });
  private readonly loading = new Map<string, Promise<NamedObjects[]>>();
  private generation = 0;

  constructor(
    private readonly query: CatalogQuery,
    private readonly lockTimeout: string | null = null,
  ) {}

  /** The objects of these names and all that they use, if every one is in the cache. */
  peek(names: readonly string[], searchPath: readonly string[]): SchemaSnapshot | undefined {
    const found = new Map<string, NamedObjects>();
    return this.collect(names, found).length === 0 ? new SchemaSnapshot(found, searchPath) : undefined;
  }

  async load(names: readonly string[], searchPath: readonly string[]): Promise<SchemaSnapshot> {
    const found = new Map<string, NamedObjects>();
    let missing = this.collect(names, found);
    while (missing.length > 0) {
      const fetched = await this.fetch(missing);
      for (const objects of fetched) found.set(objects.name, objects);
      missing = this.collect(
        fetched.flatMap(({ uses }) => uses),
        found,
      );
    }
    return new SchemaSnapshot(found, searchPath);
  }

  /** Drops whatever DDL has changed since it was looked up: among `names`, or everything. */
  async revalidate(names: readonly string[] = [...this.known.keys()]): Promise<void> {
    if (names.length === 0) return;
    for (const [name, fingerprint] of await this.query(FINGERPRINTS_SQL, [names])) {
      if (name && this.known.peek(name)?.fingerprint !== fingerprint) this.known.delete(name);
    }
  }

  clear(): void {
    this.generation++;
    this.version++;
    this.known.clear();
    this.loading.clear();
  }

  private collect(names: readonly string[], found: Map<string, NamedObjects>): string[] {
    const missing: string[] = [];
    const pending = new Set(names);
    for (const name of pending) {
      if (found.has(name)) continue;
      const objects = this.known.get(name);
      if (!objects) {
        missing.push(name);
        continue;
      }
      found.set(name, objects);
      for (const used of objects.uses) pending.add(used);
    }
    return missing;
  }

  private async fetch(names: readonly string[]): Promise<NamedObjects[]> {
    const fresh = names.filter((name) => !this.loading.has(name));
    if (fresh.length > 0) {
      const lookup = this.lookUp(fresh);
      for (const name of fresh) this.loading.set(name, lookup);
    }
    const lookups = new Set(names.flatMap((name) => this.loading.get(name) ?? []));
    return (await Promise.all(lookups)).flat();
  }

  private async lookUp(names: readonly string[]): Promise<NamedObjects[]> {
    const generation = this.generation;
    try {
      const rows = await this.query(LOOKUP_SQL, [names, this.lockTimeout]);
      // The server cuts names to 63 bytes, so its spelling of one may not be ours.
      const fetched = readNamedObjects(rows[0]?.[0] ?? '[]').map((objects, index) => ({
        ...objects,
        name: names[index] ?? objects.name,
      }));
      if (generation === this.generation) for (const objects of fetched) this.known.set(objects.name, objects);
      return fetched;
    } finally {
      if (generation === this.generation) for (const name of names) this.loading.delete(name);
    }
  }
}
