import {
  eventually,
  findHome,
  IS_FENCED_SQL,
  MAP_LOCK,
  parseAddress,
  withLogin,
  type NodeAddress,
} from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import { readMap, updateMap, type ShardDefinition, type ShardMap, type ShardName } from '@pgyard/shard-map';
import { MOVE_FENCE, readIdentity } from '@pgyard/shard-map/internal';
import { randomUUID } from 'node:crypto';

import { DEFAULT_TIMEOUT_MS, type Access } from '../options';
import { connectAsMover, isOutage, type MoverConnection } from './mover-connection';

/** The server takes a moment to notice that the last mover has died. */
const LOCK_WAIT_MS = 3000;
export const MOVER_APPLICATION = 'pgyard mover';

/** Connections to the nodes of a cluster, and its map as last read or written. */
export class Cluster {
  /** Stored on the shards that this process has claimed, so that a mover which has been replaced can change nothing. */
  readonly moverId = randomUUID();
  readonly timeoutMs: number;
  /** A shard that is not in the map yet. */
  joiningShard: ShardDefinition | undefined;
  private application = 'pgyard';
  private readonly opened = new Set<MoverConnection>();
  private readonly primaries = new Map<ShardName, { server: MoverConnection; url: string }>();
  private readonly standbys = new Map<string, MoverConnection>();
  private lockHolder: MoverConnection | undefined;

  private constructor(
    readonly access: Access,
    private readonly home: NodeAddress,
    public map: ShardMap,
    /** With their passwords. */
    private readonly given: readonly NodeAddress[],
  ) {
    this.timeoutMs = access.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  /** If the home shard's address leads nowhere, as after a failover, its other nodes are taken from `earlier`. */
  static async with<T>(
    access: Access,
    given: readonly NodeAddress[],
    work: (cluster: Cluster) => Promise<T>,
    earlier?: Cluster,
  ): Promise<T> {
    const { source } = access;
    const { address, map } = await findHome(source).catch((error: unknown) => {
      if (!earlier || !isOutage(error)) throw error;
      return { address: earlier.home, map: earlier.map };
    });
    if (!map) throw new YardError('PGYARD_NO_CATALOG', 'this cluster has no catalog.', 'run "pgyard init" first.');
    const listed =
      source.kind === 'config' ? source.config.shards.flatMap((one) => [one.primary, ...one.replicas]) : [];
    const cluster = new Cluster(access, address, map, [...given, ...listed]);
    try {
      return await work(cluster);
    } finally {
      await cluster.close();
    }
  }

  /** A second set of connections, for work that runs alongside. */
  alongside(): Cluster {
    return new Cluster(this.access, this.home, this.map, this.given);
  }

  /** Makes this the only mover, and reads the map again. */
  async lock(): Promise<void> {
    this.application = `${MOVER_APPLICATION} ${this.moverId}`;
    const holder = await this.connect(this.map.home);
    let isLocked = false;
    const sql = `SELECT WHERE pg_try_advisory_lock(${MAP_LOCK})`;
    await eventually(async () => (isLocked = (await holder.rows(sql)).length > 0), LOCK_WAIT_MS);
    if (!isLocked) {
      throw new YardError(
        'PGYARD_BUSY',
        'another mover, or "pgyard init", is running on this cluster.',
        'wait for it to end, or stop it.',
      );
    }
    this.lockHolder = holder;
    this.map = await readMap(holder);
  }

  /** Shows that the mover is alive. Without that the server ends its lock after `idleMs`. */
  async keepLock(idleMs: number): Promise<void> {
    await this.lockHolder?.quickRows(`SET idle_session_timeout = ${idleMs}`);
  }

  async store(next: ShardMap): Promise<void> {
    const home = await this.primary(this.map.home);
    await updateMap(home, next, { asMover: true });
    this.map = next;
    await this.tellRouters('');
  }

  /** `MOVE_FENCE.channel` says what the payloads mean. */
  async tellRouters(payload: string): Promise<void> {
    const home = await this.primary(this.map.home);
    await home.quickRows(`SELECT pg_notify($1, $2), set_config('synchronous_commit', 'off', true)`, [
      MOVE_FENCE.channel,
      payload,
    ]);
  }

  definition(name: ShardName): ShardDefinition {
    const cargo = this.map.document.move?.cargo;
    const joining = cargo?.kind === 'references' ? cargo.shard : this.joiningShard;
    const found = [...this.map.shards, joining].find((shard) => shard?.name === name);
    if (found) return found;
    const names = this.map.shards.map((shard) => shard.name).join(', ');
    throw new YardError('PGYARD_SHARD_UNKNOWN', `there is no shard "${name}".`, `use one of: ${names}.`);
  }

  /** The connection that all short steps share. */
  async primary(name: ShardName): Promise<MoverConnection> {
    return (await this.findPrimary(name)).server;
  }

  /** The map's URL of the node that is the primary now. */
  async primaryUrl(name: ShardName): Promise<string> {
    return (await this.findPrimary(name)).url;
  }

  /** A connection of the caller's own to the primary, for the length of `work`. */
  async using<T>(name: ShardName, work: (server: MoverConnection) => Promise<T>): Promise<T> {
    const server = await this.connect(name);
    try {
      return await work(server);
    } finally {
      this.opened.delete(server);
      await server.close();
    }
  }

  /**
   * The shard's running replicas. One that is silent, unlike one that is down, may still serve routers, so it throws.
   */
  async replicas(name: ShardName): Promise<MoverConnection[]> {
    const { primary, replicas } = this.definition(name);
    const own = await this.primaryUrl(name);
    const running: MoverConnection[] = [];
    for (const url of [primary, ...replicas].filter((other) => other !== own)) {
      try {
        const known = this.standbys.get(url);
        const server = known?.isUsable ? known : await this.open(name, url);
        this.standbys.set(url, server);
        running.push(server);
      } catch (error) {
        const { code } = ((error as Error).cause ?? {}) as { code?: string };
        if (code !== 'ECONNREFUSED' && code !== '57P03') throw error;
      }
    }
    return running;
  }

  async close(): Promise<void> {
    const servers = [...this.opened];
    this.opened.clear();
    await Promise.all(servers.map((server) => server.close()));
  }

  private async connect(name: ShardName): Promise<MoverConnection> {
    return this.open(name, await this.primaryUrl(name));
  }

  // Roles are discovered, since a failover does not change the map.
  private async findPrimary(name: ShardName): Promise<{ server: MoverConnection; url: string }> {
    const known = this.primaries.get(name);
    if (known) return known;
    const { primary, replicas } = this.definition(name);
    const urls = [primary, ...replicas];
    const outcomes = await Promise.allSettled(urls.map(async (url) => ({ url, server: await this.open(name, url) })));
    const reached = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
    for (const { url, server } of reached) if (server.facts.isReplica) this.standbys.set(url, server);
    const claimants = [];
    for (const node of reached.filter(({ server }) => !server.facts.isReplica)) {
      const { isFenced } = await node.server.row<{ isFenced: boolean }>(`SELECT ${IS_FENCED_SQL} AS "isFenced"`);
      if (!isFenced) claimants.push(node);
    }
    const [found, rival] = claimants;
    if (rival) {
      const message = `shard "${name}" has two primaries: ${found?.server.label} and ${rival.server.label}.`;
      throw new YardError('PGYARD_SPLIT_BRAIN', message, 'stop the old one, or make it a replica.');
    }
    if (!found) {
      const failures = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [outcome.reason as Error] : []));
      throw failures.find((error) => !isOutage(error)) ?? failures[0] ?? noPrimary(name);
    }
    if (name !== this.joiningShard?.name) await this.checkIdentity(name, found.server);
    this.primaries.set(name, found);
    return found;
  }

  private async checkIdentity(name: ShardName, server: MoverConnection): Promise<void> {
    const identity = await readIdentity(server);
    if (identity?.clusterId === this.map.clusterId && identity.shard === name) return;
    const message = `${server.label} is not shard "${name}" of this cluster.`;
    throw new YardError('PGYARD_WRONG_DATABASE', message, "check the shard's address in the catalog.");
  }

  private async open(name: ShardName, url: string): Promise<MoverConnection> {
    const server = await connectAsMover(`shard ${name}`, this.addressOf(name, url), this.timeoutMs, this.application);
    this.opened.add(server);
    return server;
  }

  /** As for a router, the address that led to the home shard replaces the catalog's, and supplies the login. */
  private addressOf(name: ShardName, url: string): NodeAddress {
    const { env } = this.access;
    const { home } = this;
    const address = parseAddress(url, env);
    const given = this.given.find(({ location }) => location === address.location);
    if (given?.password !== undefined) return given;
    const { primary, replicas } = this.definition(name);
    const isAtReplica = replicas.some((replica) => parseAddress(replica, env).location === home.location);
    if (name === this.map.home && url === primary && !isAtReplica) return home;
    const user = given?.user ?? home.user;
    return { ...withLogin(url, given ?? home), user, password: user === home.user ? home.password : undefined };
  }
}

function noPrimary(name: ShardName): YardError {
  const hint = 'start the primary or promote a replica, and run the command again.';
  return new YardError('PGYARD_NODE_UNREACHABLE', `shard "${name}" has no primary.`, hint);
}
