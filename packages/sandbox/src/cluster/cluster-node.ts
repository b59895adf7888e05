import { YardError } from '@pgyard/errors';
import { escapeIdentifier, escapeLiteral, type QueryResult, type QueryResultRow } from 'pg';
import { AdminPool } from './admin-pool';
import type { Server } from '../back-end';
import { Relay } from '../relay';
import type { Address, Credentials, SandboxNode, Side } from '../types';
import { waitFor } from '../wait-for';

const START_TIMEOUT_MS = 120_000;

type State = 'down' | 'up' | 'frozen' | 'removed';

/** A node's life and its SQL controls, the same on every back end. */
export class ClusterNode implements SandboxNode {
  readonly name: string;
  readonly options: Address & Credentials;
  readonly url: string;
  readonly peerAddress: Address;
  readonly dataDirectory: string | undefined;

  private state: State = 'down';
  private lastTransition: Promise<unknown> = Promise.resolve();
  private readonly cut = { clients: false, peers: false };
  private readonly admin: AdminPool;
  private readonly relay: Relay | undefined;

  /** With a `relayAddress`, clients come through a relay there and the node can be cut off. */
  constructor(
    private readonly server: Server,
    credentials: Credentials,
    relayAddress: Address | undefined,
  ) {
    this.name = server.name;
    this.peerAddress = server.peerAddress;
    this.dataDirectory = server.dataDirectory;
    this.admin = new AdminPool({ ...server.address, ...credentials });
    this.relay = relayAddress && new Relay(relayAddress, server.address, () => this.cut.clients);
    this.options = { ...(relayAddress ?? server.address), ...credentials };
    const { user, password, host, port, database } = this.options;
    this.url = `postgres://${user}:${password}@${host}:${port}/${database}`;
  }

  /** Whether WAL can flow to and from it. */
  get isInTouchWithPeers(): boolean {
    return this.state === 'up' && !this.cut.peers;
  }

  query<Row extends QueryResultRow>(text: string, values?: unknown[]): Promise<QueryResult<Row>> {
    return this.admin.query<Row>(text, values);
  }

  log(): Promise<string> {
    return this.server.log();
  }

  start(): Promise<void> {
    return this.transition(async () => {
      await this.thaw();
      if (await this.server.isAlive()) return;
      this.state = 'down';
      await this.server.start();
      await waitFor(() => this.takesQueries(), `node ${this.name} to start`, START_TIMEOUT_MS);
      await this.relay?.setTargetUp(true);
      this.state = 'up';
    });
  }

  stop(): Promise<void> {
    return this.transition(async () => {
      await this.thaw();
      await this.server.stop();
      await this.markDown();
    });
  }

  kill(): Promise<void> {
    return this.transition(async () => {
      await this.server.kill();
      await this.markDown();
    });
  }

  pause(): Promise<void> {
    return this.transition(async () => {
      if (this.state !== 'up') return;
      await this.server.pause();
      this.state = 'frozen';
    });
  }

  resume(): Promise<void> {
    return this.transition(() => this.thaw());
  }

  async cutOff(from: Side = 'all'): Promise<void> {
    if (!this.relay) {
      throw new YardError(
        'PGYARD_SANDBOX_USAGE',
        `node ${this.name} cannot be cut off, because its cluster is not severable.`,
        'pass `severable: true` to startCluster.',
      );
    }
    await this.transition(() =>
      this.setCut(this.cut.clients || from !== 'peers', this.cut.peers || from !== 'clients'),
    );
  }

  reconnect(): Promise<void> {
    return this.transition(() => this.setCut(false, false));
  }

  async pauseReplay(): Promise<void> {
    await this.query('SELECT pg_wal_replay_pause()');
    await waitFor(() => this.holds("pg_get_wal_replay_pause_state() = 'paused'"), `replay to pause on ${this.name}`);
  }

  async resumeReplay(): Promise<void> {
    await this.query('SELECT pg_wal_replay_resume()');
  }

  async promote(): Promise<void> {
    await this.query('SELECT pg_promote(wait => false)');
    await waitFor(() => this.holds('NOT pg_is_in_recovery()'), `node ${this.name} to be promoted`);
  }

  async configure(settings: Readonly<Record<string, string | null>>): Promise<void> {
    for (const [name, value] of Object.entries(settings)) {
      await this.query(
        `ALTER SYSTEM SET ${escapeIdentifier(name)} TO ${value === null ? 'DEFAULT' : escapeLiteral(value)}`,
      );
    }
    const { rows } = await this.query<{ asked: string }>('SELECT now()::text AS asked, pg_reload_conf()');
    await waitFor(() => this.holds('pg_conf_load_time() >= $1', [rows[0]?.asked]), `node ${this.name} to reload`);
    // The postmaster tells its processes one by one, so the others may not have heard yet.
    await this.admin.waitForPostmaster();
    // Commits begin to wait for a standby only once the checkpointer has read the setting.
    if (settings.synchronous_standby_names) await this.query('CHECKPOINT');
  }

  async holds(condition: string, values?: unknown[]): Promise<boolean> {
    const { rows } = await this.query<{ holds: boolean | null }>(`SELECT ${condition} AS holds`, values);
    return rows[0]?.holds === true;
  }

  /** Lets go of sockets. The back end removes the server. */
  remove(): void {
    this.state = 'removed';
    this.admin.close();
    this.relay?.close();
  }

  private transition(step: () => Promise<void>): Promise<void> {
    const done = this.lastTransition.then(() => {
      if (this.state !== 'removed') return step();
      throw new YardError(
        'PGYARD_SANDBOX_USAGE',
        `the cluster of node ${this.name} is stopped.`,
        'start a new cluster.',
      );
    });
    this.lastTransition = done.catch(() => undefined);
    return done;
  }

  private async thaw(): Promise<void> {
    if (this.state !== 'frozen') return;
    await this.server.resume();
    this.state = 'up';
  }

  private async markDown(): Promise<void> {
    this.state = 'down';
    await this.relay?.setTargetUp(false);
  }

  private async setCut(clients: boolean, peers: boolean): Promise<void> {
    if (peers !== this.cut.peers) await this.server.setCutOffFromPeers(peers);
    Object.assign(this.cut, { clients, peers });
    await this.relay?.refresh();
  }

  private async takesQueries(): Promise<boolean> {
    try {
      return await this.holds('true');
    } catch (cause) {
      if (await this.server.isAlive()) return false;
      throw new YardError(
        'PGYARD_SANDBOX_START',
        `node ${this.name} did not start. Its log ends:\n${await this.log()}`,
        'mend what the log names, such as a setting.',
        { cause },
      );
    }
  }
}
