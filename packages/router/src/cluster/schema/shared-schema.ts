import { sqlStateOf, within, YardError } from '@pgyard/errors';
import { SCHEMA_TRUST_MS } from '@pgyard/shard-map/internal';
import type { TextRows } from '../../driver/connection';
import { LOCK_NOT_AVAILABLE } from '../../driver/server-error';
import type { Topology } from '../map/topology';
import { askAgainIfLost } from '../nodes/control';
import type { Node } from '../nodes/node';
import type { Shard } from '../nodes/shard';
import { LOOKUP_LOCK_TIMEOUT, SEARCH_PATH_SQL } from './catalog-queries';
import { HomeOids } from './home-oids';
import type { IdBlocks } from './id-blocks';
import { SchemaCache } from './schema-cache';
import { SchemaChanges } from './schema-changes';

/** While statements come, DDL from elsewhere is looked for this often. */
const CHECK_EVERY_MS = 1000;
const CHECK_WAIT_MS = 1000;
const LOCK_WAIT_MS = 60_000;

export interface SearchPath {
  readonly schemas: readonly string[];
  readonly key: string;
}

/** Where one client's names are looked up. */
export interface SchemaView {
  readonly cache: SchemaCache;
  readonly path: SearchPath;
}

export const NO_SEARCH_PATH: SearchPath = { schemas: [], key: '' };

export function searchPathOf(rows: TextRows): SearchPath {
  const key = rows[0]?.[0] ?? '[]';
  return { key, schemas: JSON.parse(key) as string[] };
}

/** The pool's view of the home shard's committed schema, kept up to date. */
export class SharedSchema {
  readonly cache = new SchemaCache((text, values) => this.query(text, values), LOOKUP_LOCK_TIMEOUT);
  readonly oids: HomeOids;
  readonly changes: SchemaChanges | undefined;
  /** That of a new connection. Only a pool with sharding needs it. */
  searchPath: SearchPath | undefined;
  private checkedAt = performance.now();
  private checking: Promise<void> | undefined;
  private readonly home: Shard;

  /** `ids` are dropped with the schema, since DDL may have restarted their sequences. */
  constructor(
    topology: Topology,
    private readonly ids: IdBlocks,
  ) {
    const onChange = (): void => {
      this.forget();
      // A replica must have the change too, before it is sent what was planned on it.
      for (const shard of topology.shards.values()) shard.changedAt = performance.now();
    };
    this.home = topology.home;
    const onIdsWanted = (hold: string, highest: bigint): void => void ids.holds.giveUp(hold, highest);
    this.changes = this.home.options.sharding ? new SchemaChanges(this.home, onChange, onIdsWanted) : undefined;
    this.oids = new HomeOids(topology);
  }

  /** The schema as a new client sees it, if that is known. */
  get defaultView(): SchemaView | undefined {
    const path = this.home.options.sharding ? this.searchPath : NO_SEARCH_PATH;
    return path && { cache: this.cache, path };
  }

  /** Whether the cache may be used at once. Starts a check if one is due. */
  isTrusted(now: number): boolean {
    if (now - this.checkedAt < CHECK_EVERY_MS) return true;
    this.checking ??= this.check();
    return now - this.checkedAt < SCHEMA_TRUST_MS;
  }

  async checked(): Promise<void> {
    if (!this.isTrusted(performance.now()) && this.checking) await within(CHECK_WAIT_MS, this.checking);
  }

  async loadSearchPath(): Promise<SearchPath> {
    return (this.searchPath = searchPathOf(await this.query(SEARCH_PATH_SQL, [])));
  }

  /** After DDL through this pool. */
  forget(): void {
    this.cache.clear();
    this.oids.forget();
    this.ids.forget();
    this.searchPath = undefined;
  }

  /** Resolves once no other router goes on using the schema as it was. */
  async announce(): Promise<void> {
    await this.changes?.announce(SCHEMA_TRUST_MS);
  }

  private async check(): Promise<void> {
    const startedAt = performance.now();
    void this.changes?.listen();
    try {
      await (this.home.primary && Promise.all([this.cache.revalidate(), this.searchPath && this.loadSearchPath()]));
    } catch {
      // Nobody can run DDL on a home shard that is away, so what is cached stays good.
    }
    this.checkedAt = startedAt;
    this.checking = undefined;
  }

  private async query(text: string, values: unknown[]): Promise<TextRows> {
    const startedAt = performance.now();
    for (;;) {
      try {
        return await askAgainIfLost(this.home, () => this.node(startedAt), text, values);
      } catch (error) {
        // Without sharding a failed look-up only sends the statement to the primary, so there is no need to wait.
        const isLocked = sqlStateOf(error) === LOCK_NOT_AVAILABLE && this.home.options.sharding;
        if (!isLocked) throw error;
        if (performance.now() - startedAt > LOCK_WAIT_MS) throw stayedLocked(error);
      }
    }
  }

  private async node(arrivedAt: number): Promise<Node> {
    const { home } = this;
    await home.monitor.settled;
    return home.anyNode() ?? home.waitForPrimary(arrivedAt);
  }
}

function stayedLocked(cause: unknown): YardError {
  return new YardError(
    'PGYARD_CATALOG_TIMEOUT',
    `a table or view that this statement uses stayed locked for ${LOCK_WAIT_MS} ms, so its definition could not be looked up.`,
    'look on the home shard for an open transaction that has altered or locked it.',
    { cause },
  );
}
