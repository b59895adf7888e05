import {
  effectsOf,
  keySpaceOf,
  loadParser,
  prepareSharded,
  prepareUnsharded,
  StatementCache,
  unknownEffects,
  type KeySpace,
  type Prepared,
  type Route,
  type SchemaSnapshot,
  type Statement,
} from '@pgyard/planner';
import type { ShardMap } from '@pgyard/shard-map';
import type { Topology } from '../cluster/map/topology';
import type { SchemaCache } from '../cluster/schema/schema-cache';
import type { SchemaView, SharedSchema } from '../cluster/schema/shared-schema';
import type { Options } from '../config/options';
import type { Guess, Request } from '../session/request';

interface Entry {
  readonly prepared: Prepared;
  readonly cache: SchemaCache;
  readonly version: number;
  readonly pathKey: string;
  readonly map: ShardMap | undefined;
}

/** Fetches what planning needs to know, and keeps each prepared statement until the schema or the map changes. */
export class PlanCache {
  readonly statements: StatementCache;
  /** The parser is loaded and the map, if there is one, has been read. */
  isReady = false;
  private readonly entries = new WeakMap<Statement, Entry>();
  private readonly refusedByReplicas = new WeakSet<Statement>();
  private keySpaces: { all: readonly KeySpace[]; version: number; map: ShardMap } | undefined;

  constructor(
    private readonly options: Options,
    private readonly topology: Topology,
    private readonly schema: SharedSchema,
  ) {
    this.statements = new StatementCache(options.multiplex);
  }

  async makeReady(arrivedAt: number): Promise<void> {
    await Promise.all([loadParser(), this.topology.loadMap(arrivedAt)]);
    if (!this.isReady) await this.schema.changes?.listen();
    this.isReady = true;
  }

  /** Reads a request's text, unless that has been done. */
  read(request: Request): Guess {
    const { text, values, guess } = request;
    if (guess?.text === text) return guess;
    const reading = this.statements.read(text, values);
    return (request.guess = { text, values, reading, prepared: undefined, plan: undefined });
  }

  /** Undefined if a server must be asked first. With `lenient`, a name that was not found is not looked for again. */
  peek(statement: Statement, view: SchemaView, route: Route, lenient: boolean): Prepared | undefined {
    if (statement.names.length > 0 && !this.schema.isTrusted(performance.now())) return undefined;
    const prepared = this.guess(statement, view);
    if (!prepared || (prepared.effects.incomplete && !lenient)) return undefined;
    return route.key !== undefined && prepared.needsKeySpaces && !this.hasKeySpaces() ? undefined : prepared;
  }

  /** From what is cached, however old. */
  guess(statement: Statement, view: SchemaView): Prepared | undefined {
    const cached = this.cached(statement, view);
    if (cached) return cached;
    const snapshot = view.cache.peek(statement.names, view.path.schemas);
    return snapshot && this.prepare(statement, view, snapshot, view.cache.version);
  }

  async load(statement: Statement, loadView: () => Promise<SchemaView>, route: Route): Promise<Prepared> {
    try {
      await this.schema.checked();
      const view = await loadView();
      let prepared = await this.lookUp(statement, view);
      if (prepared.effects.incomplete) {
        // What was missing may have been created since.
        await view.cache.revalidate(statement.names);
        prepared = await this.lookUp(statement, view);
      }
      if (route.key !== undefined && prepared.needsKeySpaces && !this.hasKeySpaces()) await this.loadKeySpaces();
      return prepared;
    } catch (error) {
      if (this.options.sharding) throw error;
      return prepareUnsharded(unknownEffects('the system catalogs could not be read'), this.topology.home.name);
    }
  }

  turnedAway(statement: Statement): void {
    this.refusedByReplicas.add(statement);
    // Most likely a function has been replaced. The periodic check would find that too, only later.
    this.schema.cache.revalidate(statement.names).catch(() => undefined);
  }

  wasTurnedAway(statement: Statement): boolean {
    return this.refusedByReplicas.has(statement);
  }

  private async lookUp(statement: Statement, view: SchemaView): Promise<Prepared> {
    const { version } = view.cache;
    const snapshot = await view.cache.load(statement.names, view.path.schemas);
    return this.cached(statement, view) ?? this.prepare(statement, view, snapshot, version);
  }

  private cached(statement: Statement, { cache, path }: SchemaView): Prepared | undefined {
    const entry = this.entries.get(statement);
    const isCurrent =
      entry?.cache === cache &&
      entry.version === cache.version &&
      entry.pathKey === path.key &&
      entry.map === this.topology.map;
    return isCurrent ? entry.prepared : undefined;
  }

  private prepare(statement: Statement, view: SchemaView, snapshot: SchemaSnapshot, version: number): Prepared {
    const { map, home } = this.topology;
    const { functions, scatter } = this.options;
    const keySpaces = (): readonly KeySpace[] => this.keySpaces?.all ?? [];
    const prepared = map
      ? prepareSharded(statement, snapshot, map, { functions, scatter, keySpaces })
      : prepareUnsharded(effectsOf(statement, snapshot), home.name);
    this.entries.set(statement, { prepared, cache: view.cache, version, pathKey: view.path.key, map });
    return prepared;
  }

  private hasKeySpaces(): boolean {
    return this.keySpaces?.version === this.schema.cache.version && this.keySpaces.map === this.topology.map;
  }

  private async loadKeySpaces(): Promise<void> {
    const { map } = this.topology;
    if (!map) return;
    const { version } = this.schema.cache;
    const tables = map.tables.filter(({ placement }) => placement.kind === 'sharded');
    const names = tables.map(({ name }) => name);
    const snapshot = await this.schema.cache.load(names, []);
    const all = tables.flatMap((table) => snapshot.relations(table)).flatMap((table) => keySpaceOf(table, map) ?? []);
    const distinct = new Map(all.map((space) => [`${space.type} ${space.placement.distribution}`, space]));
    this.keySpaces = { all: [...distinct.values()], version, map };
  }
}
