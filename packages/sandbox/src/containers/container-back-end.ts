import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import type { BackEnd, ClusterSpec, Server } from '../back-end';
import { Janitor } from '../janitor';
import type { Ports } from '../ports';
import type { Address } from '../types';
import { ContainerServer } from './container-server';
import { connectToEngine } from './engine';
import type { Site } from './launch';
import { PeerNetwork } from './peer-network';
import { CLUSTER_LABEL, sweep } from './sweep.cjs';

const SERVER_PORT = 5432;

/** One container for each node, with its port published on loopback. */
export class ContainerBackEnd implements BackEnd {
  readonly kind = 'containers';

  private constructor(
    private readonly site: Site,
    private readonly ports: Ports,
    private readonly janitor: Janitor<{ cluster: string }>,
  ) {}

  static async open(spec: ClusterSpec, ports: Ports): Promise<ContainerBackEnd> {
    const engine = await connectToEngine();
    const name = `pgyard-${randomBytes(6).toString('hex')}`;
    const labels = { [CLUSTER_LABEL]: name };
    const janitor = new Janitor(join(__dirname, 'sweep.cjs'), { cluster: name });
    try {
      const network = await PeerNetwork.create(engine, name, labels);
      return new ContainerBackEnd({ engine, spec, network, name, labels }, ports, janitor);
    } catch (error) {
      await janitor.sweep();
      throw error;
    }
  }

  async createShard(primaryName: string, replicaNames: readonly string[]): Promise<Server[]> {
    const primary = await this.createServer(primaryName, undefined);
    const replicas = await Promise.all(replicaNames.map((name) => this.createServer(name, primary.peerAddress)));
    return [primary, ...replicas];
  }

  async destroy(): Promise<void> {
    // Quicker than the janitor, which would first have to load testcontainers.
    await sweep({ cluster: this.site.name }).then(
      () => this.janitor.dismiss(),
      () => this.janitor.sweep(),
    );
  }

  private async createServer(name: string, upstream: Address | undefined): Promise<Server> {
    const peerAddress = { host: this.site.network.allotAddress(), port: SERVER_PORT };
    return new ContainerServer(this.site, { name, address: await this.ports.reserve(), peerAddress, upstream });
  }
}
