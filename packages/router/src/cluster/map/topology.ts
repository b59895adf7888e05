import { YardError } from '@pgyard/errors';
import { readMap, type ShardDefinition, type ShardMap, type ShardName } from '@pgyard/shard-map';
import { readIdentity, readMapVersion } from '@pgyard/shard-map/internal';
import { invalidOption, type Options } from '../../config/options';
import { millisecondsOf } from '../../config/settings';
import { queryable, withControl } from '../nodes/control';
import type { Node } from '../nodes/node';
import { catalogConfigs, primaryConfig, replicaConfig, type NodeConfig } from '../nodes/node-config';
import type { NodeConnection } from '../nodes/node-connection';
import { Shard } from '../nodes/shard';
import { Fence } from './fence';

/** The name of the only shard of a pool without sharding. */
export const DEFAULT_SHARD = 'default';
const MAP_POLL_MS = 1000;
const RETIRE_MS = 30_000;

/** The shards and nodes that a pool knows, kept in step with the map. */
export class Topology {
  readonly home: Shard;
  readonly shards = new Map<ShardName, Shard>();
  /** Undefined without sharding, and until it has been read. */
  map: ShardMap | undefined;
  readonly fence: Fence;
  onMap: ((map: ShardMap) => void) | undefined;
  /** The statement_timeout that a new connection to the home shard begins with. */
  defaultTimeoutMs: number;
  /** The addresses in the map, which are the nodes that the mover knows of. */
  private listed = new Set<string>();
  /** Nodes that came from the pool's options or `addReplica`, which no map takes away. */
  private readonly own = new WeakSet<NodeConfig>();
  private readonly poller: NodeJS.Timeout | undefined;
  private reading: Promise<void> | undefined;
  private closed = false;

  constructor(
    private readonly options: Options,
    private readonly onIdleError: (error: Error, node: Node, shard: Shard) => void,
  ) {
    const replicas = options.replicas.map((replica, index) => replicaConfig(options, replica, `replicas[${index}]`));
    const configs = [primaryConfig(options), ...replicas];
    const names = replicas.map(({ name }) => name);
    if (new Set(names).size < names.length) throw invalidOption('replicas', 'each replica once, with its own name');
    for (const config of configs) this.own.add(config);
    this.defaultTimeoutMs = millisecondsOf(String(configs[0]?.connection.statement_timeout));
    this.home = this.addShard(DEFAULT_SHARD, configs);
    this.fence = new Fence(this);
    if (!options.sharding) return;
    // Whoever needs the map asks again and gets the error; until then the last map read stays in use.
    const poll = (): void => {
      if (this.home.primary) this.refreshMap().catch(() => undefined);
      this.fence.beat();
    };
    this.poller = setInterval(poll, MAP_POLL_MS).unref();
    let polled: Node | undefined;
    // A map that a replica gave may be behind, so each new primary is asked at once.
    this.home.monitor.on('update', () => {
      if (this.home.primary !== polled) poll();
      polled = this.home.primary;
    });
  }

  shard(name: ShardName): Shard {
    const shard = this.shards.get(name);
    if (shard) return shard;
    throw new YardError(
      'PGYARD_SHARD_UNKNOWN',
      `there is no shard "${name}".`,
      `use ${[...this.shards.keys()].join(', ')}.`,
    );
  }

  async loadMap(arrivedAt: number): Promise<void> {
    if (this.map || !this.options.sharding) return;
    await this.home.monitor.settled;
    if (this.answering().length === 0) await this.home.waitForPrimary(arrivedAt);
    await this.refreshMap();
  }

  reread(): void {
    // A read that is under way may have begun too early.
    const read = (): Promise<void> => this.refreshMap();
    (this.reading?.then(read, read) ?? read()).catch(() => undefined);
  }

  isListed({ config }: Node): boolean {
    return this.listed.has(config.address);
  }

  addReplica(config: NodeConfig, shard: Shard): void {
    this.own.add(config);
    shard.add(config);
  }

  async close(reason: Error): Promise<void> {
    this.closed = true;
    clearInterval(this.poller);
    this.fence.close();
    await Promise.all([...this.shards.values()].map((shard) => shard.close(reason)));
  }

  private refreshMap(): Promise<void> {
    return (this.reading ??= this.readMap().finally(() => (this.reading = undefined)));
  }

  private async readMap(): Promise<void> {
    const askedAt = performance.now();
    if (!this.map) {
      this.adopt(await this.readFirstMap());
      if (this.home.primary) this.fence.confirm(askedAt);
      return;
    }
    const map = await withControl(await this.home.waitForPrimary(performance.now()), async (connection) => {
      const db = queryable(connection);
      return this.map && (await readMapVersion(db)) <= this.map.version ? undefined : readMap(db);
    });
    if (map) this.adopt(map);
    this.fence.confirm(askedAt);
  }

  /** The pool's own address may be a replica or a former primary, so the other home nodes are asked before it is trusted. */
  private async readFirstMap(): Promise<ShardMap> {
    const { home } = this;
    const asked = home.primary;
    const seed = await this.newestMapOn(asked ? [asked] : this.answering());
    if (this.closed) return seed;
    const known = home.nodes;
    for (const shard of seed.shards) if (shard.name === seed.home) this.reconcile(home, this.configsOf(shard, seed));
    await Promise.all(home.nodes.filter((node) => !known.includes(node)).map((node) => node.probe()));
    if (asked && asked === home.primary) return seed;
    const replicas = home.nodes.filter(({ monitor }) => home.monitor.takesReads(monitor));
    return this.newestMapOn(home.primary ? [home.primary] : replicas);
  }

  private async newestMapOn(nodes: readonly Node[]): Promise<ShardMap> {
    const read = (node: Node): Promise<ShardMap> => withControl(node, (connection) => readMap(queryable(connection)));
    const outcomes = await Promise.allSettled(nodes.map(read));
    const maps = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
    return maps.sort((a, b) => b.version - a.version)[0] ?? read(await this.home.waitForPrimary(performance.now()));
  }

  private answering(): Node[] {
    return this.home.nodes.filter(({ monitor }) => monitor.position !== undefined);
  }

  /** Takes a map from the catalog, or from a shard that has turned work away. */
  adopt(map: ShardMap): void {
    if (this.closed || map.version <= (this.map?.version ?? 0)) return;
    const listed = new Map(map.shards.map((definition) => [definition.name, this.configsOf(definition, map)]));
    // Even under its first map a router must not read from a replica that has yet to replay a move.
    const isChange = this.map !== undefined || map.document.arrivals !== undefined;
    const addresses = map.shards.flatMap((definition) => catalogConfigs(this.options, definition));
    this.listed = new Set(addresses.map(({ address }) => address));
    this.map = map;
    this.shards.delete(this.home.name);
    this.home.name = map.home;
    this.shards.set(map.home, this.home);
    for (const [name, configs] of listed) {
      const shard = this.shards.get(name) ?? this.addShard(name, configs);
      this.reconcile(shard, configs);
      if (isChange) shard.changedAt = performance.now();
    }
    for (const shard of this.shards.values()) {
      if (listed.has(shard.name)) continue;
      this.shards.delete(shard.name);
      void shard.retire(RETIRE_MS);
    }
    this.fence.mapChanged();
    this.onMap?.(map);
  }

  /** The pool's own address for the home shard stands in for the catalog's, unless it is that of a listed replica. */
  private configsOf(definition: ShardDefinition, map: ShardMap): NodeConfig[] {
    const configs = catalogConfigs(this.options, definition);
    if (definition.name !== map.home) return configs;
    const ownAddress = this.home.nodes[0]?.config.address;
    return configs.slice(1).some(({ address }) => address === ownAddress) ? configs : configs.slice(1);
  }

  private reconcile(shard: Shard, configs: readonly NodeConfig[]): void {
    for (const config of configs) {
      if (!shard.nodes.some((node) => node.config.address === config.address)) shard.add(config);
    }
    for (const node of shard.nodes) {
      const wanted = this.own.has(node.config) || configs.some(({ address }) => address === node.config.address);
      if (!wanted && !node.draining) void shard.remove(node, RETIRE_MS);
    }
  }

  private addShard(name: ShardName, configs: readonly NodeConfig[]): Shard {
    const verified = new WeakSet<Node>();
    const shard: Shard = new Shard(name, this.shards.size === 0, configs, this.options, {
      idleError: (error, node) => this.onIdleError(error, node, shard),
      verify: async (connection, node) => {
        const { sharding, multiplex } = this.options;
        if (multiplex || (sharding && node.monitor.identity?.role === 'primary')) await connection.learnBackend();
        // Our own connections leave out that option.
        if (shard.isHome && connection.backendPid && !node.config.connection.statement_timeout)
          this.defaultTimeoutMs = connection.timeoutMs;
        // A replica is known to be a copy of its primary, and may not have replayed the identity yet.
        if (shard.isHome || verified.has(node) || node.monitor.identity?.role !== 'primary') return;
        await this.verify(connection, node, shard);
        verified.add(node);
      },
    });
    this.shards.set(name, shard);
    return shard;
  }

  private async verify(connection: NodeConnection, node: Node, shard: Shard): Promise<void> {
    const identity = await readIdentity(queryable(connection));
    if (identity?.clusterId === this.map?.clusterId && identity?.shard === shard.name) return;
    throw new YardError(
      'PGYARD_WRONG_DATABASE',
      `the database at ${node.config.address} is not shard "${shard.name}" of this cluster.`,
      "check the shard's address in the catalog, and the pool option shards.",
    );
  }
}
