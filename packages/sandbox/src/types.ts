import type { QueryResult, QueryResultRow } from 'pg';

export type BackEndKind = 'local' | 'containers';
export type Settings = Readonly<Record<string, string>>;
/** Whom a node is cut off from: the processes that use `options`, the other nodes, or both. */
export type Side = 'clients' | 'peers' | 'all';

export interface Address {
  readonly host: string;
  readonly port: number;
}

export interface Credentials {
  readonly user: string;
  readonly password: string;
  readonly database: string;
}

export interface ClusterOptions {
  /** Shard `a` with two replicas has the nodes `a`, `a1` and `a2`. */
  readonly shards: Readonly<Record<string, { readonly replicas?: number }>>;
  /** Lines of postgresql.conf, for every node. */
  readonly settings?: Settings;
  /** Offer TLS, with a self-signed certificate for `localhost` and 127.0.0.1. */
  readonly tls?: boolean;
  /** The default collation, such as `en-US`. Without it the locale is C. The encoding is always UTF8. */
  readonly icuLocale?: string;
  /** Allow `cutOff()`. Connections then pass through relays in this process, so do not block its event loop. */
  readonly severable?: boolean;
}

export interface SandboxNode {
  /** Also the server's `cluster_name`, and its `application_name` as a replica. */
  readonly name: string;
  /** A superuser with a password. The port survives restarts. */
  readonly options: Address & Credentials;
  readonly url: string;
  /** How other nodes reach this one, for replication and subscriptions. */
  readonly peerAddress: Address;
  /** On the local back end, where its files are. */
  readonly dataDirectory: string | undefined;
  /** A superuser query on a pooled connection that `cutOff()` leaves alone. */
  query<Row extends QueryResultRow = QueryResult['rows'][number]>(
    text: string,
    values?: unknown[],
  ): Promise<QueryResult<Row>>;
  /** Fast shutdown, or an immediate one if that takes over ten seconds. Does nothing if the node is down. */
  stop(): Promise<void>;
  /** Resolves once the node takes queries. Does nothing if it is up. */
  start(): Promise<void>;
  /** SIGKILL for every process of the server. */
  kill(): Promise<void>;
  /** Freezes every process of the server: its sockets stay open and silent. */
  pause(): Promise<void>;
  resume(): Promise<void>;
  /** Nothing gets through and nobody is told. As with TCP, what was sent meanwhile arrives after `reconnect()`. */
  cutOff(from?: Side): Promise<void>;
  reconnect(): Promise<void>;
  /** Resolves once replay has really paused. */
  pauseReplay(): Promise<void>;
  resumeReplay(): Promise<void>;
  promote(): Promise<void>;
  /** ALTER SYSTEM and a reload; `null` resets. A setting that needs a restart holds after the next `start()`. */
  configure(settings: Readonly<Record<string, string | null>>): Promise<void>;
  /** The end of the server's log. */
  log(): Promise<string>;
}

/** The roles are those at the start: `promote()` does not change them here. */
export interface SandboxShard {
  readonly name: string;
  readonly primary: SandboxNode;
  readonly replicas: readonly SandboxNode[];
}

export interface Cluster {
  readonly backEnd: BackEndKind;
  readonly shards: readonly SandboxShard[];
  readonly nodes: readonly SandboxNode[];
  /** The servers' certificate as PEM, if `tls` was asked for. */
  readonly tlsCertificate: string | undefined;
  shard(name: string): SandboxShard;
  node(name: string): SandboxNode;
  /** Waits until replicas have replayed what their primaries wrote, except those down, frozen, cut off or paused. */
  caughtUp(): Promise<void>;
  /** Ends every server and removes its files. */
  stop(): Promise<void>;
}
