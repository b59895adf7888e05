import { appendFile } from 'node:fs/promises';
import { join } from 'node:path';
import { YardError } from '@pgyard/errors';
import type { BackEnd, ClusterSpec, Server } from '../back-end';
import type { Ports } from '../ports';
import { INCLUDE_LINE, initdbArguments, nodeFiles } from '../server-config';
import type { Address } from '../types';
import { findBinaries } from './binaries';
import { LocalServer } from './local-server';
import { PeerNetwork } from './peer-network';
import { Workspace } from './workspace';

/** Servers on loopback, with their data in a temporary directory. */
export class LocalBackEnd implements BackEnd {
  readonly kind = 'local';
  private readonly network = new PeerNetwork();

  private constructor(
    private readonly spec: ClusterSpec,
    private readonly ports: Ports,
    private readonly workspace: Workspace,
    private readonly binaries: string,
  ) {}

  static async open(spec: ClusterSpec, ports: Ports): Promise<LocalBackEnd> {
    if (process.platform === 'win32') {
      throw new YardError(
        'PGYARD_SANDBOX_USAGE',
        'local clusters need POSIX signals, which Windows lacks.',
        'run this under WSL, or start servers with docker-compose.yml.',
      );
    }
    const workspace = new Workspace();
    try {
      return new LocalBackEnd(spec, ports, workspace, await findBinaries(workspace));
    } catch (error) {
      await workspace.destroy();
      throw error;
    }
  }

  async createShard(primaryName: string, replicaNames: readonly string[]): Promise<Server[]> {
    const origin = this.dataDirectory(primaryName);
    const passwordFile = `${origin}.password`;
    await this.workspace.write(passwordFile, this.spec.credentials.password);
    const initdbOptions = [...initdbArguments(this.spec), `--pwfile=${passwordFile}`, `--pgdata=${origin}`];
    await this.workspace.run(join(this.binaries, 'initdb'), initdbOptions);
    await appendFile(join(origin, 'postgresql.conf'), `${INCLUDE_LINE}\n`);
    const primary = await this.createServer(primaryName, undefined);
    if (replicaNames.length > 0 && Object.keys(this.spec.settings).length > 0) {
      // A replica refuses limits below those in the control file, which holds initdb's until the primary has run.
      await this.workspace.run(join(this.binaries, 'postgres'), ['--single', '-D', origin, 'postgres']);
    }
    const servers = [primary];
    for (const name of replicaNames) {
      // The embedded build has no pg_basebackup, but a copy of a stopped primary is as good.
      await this.workspace.copy(origin, this.dataDirectory(name));
      servers.push(await this.createServer(name, primary.peerAddress));
    }
    return servers;
  }

  destroy(): Promise<void> {
    this.network.close();
    return this.workspace.destroy();
  }

  private dataDirectory(name: string): string {
    return join(this.workspace.directory, name);
  }

  private async createServer(name: string, upstream: Address | undefined): Promise<Server> {
    const dataDirectory = this.dataDirectory(name);
    const address = await this.ports.reserve();
    const peerAddress = this.spec.severable ? await this.ports.reserve() : address;
    if (this.spec.severable) this.network.add(name, peerAddress, address);
    for (const [file, content] of Object.entries(nodeFiles(this.spec, { name, listen: address, upstream }))) {
      await this.workspace.write(join(dataDirectory, file), content);
    }
    const postgres = join(this.binaries, 'postgres');
    return new LocalServer({ name, address, peerAddress, postgres, dataDirectory }, this.workspace, this.network);
  }
}
