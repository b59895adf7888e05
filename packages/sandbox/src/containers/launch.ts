import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { StartupStatus } from 'testcontainers';
import type { ClusterSpec } from '../back-end';
import { INCLUDE_LINE, initdbArguments, nodeFiles } from '../server-config';
import type { Address } from '../types';
import type { Engine } from './engine';
import type { PeerNetwork } from './peer-network';

/** What the containers of one cluster share. */
export interface Site {
  readonly engine: Engine;
  readonly spec: ClusterSpec;
  readonly network: PeerNetwork;
  readonly name: string;
  readonly labels: Record<string, string>;
}

export interface ContainerPlace {
  readonly name: string;
  readonly address: Address;
  readonly peerAddress: Address;
  readonly upstream: Address | undefined;
}

export function containerName(site: Site, place: ContainerPlace): string {
  return `${site.name}-${place.name}`;
}

/** Creates and starts a node's container. The server in it is not ready yet. */
export async function launch(site: Site, place: ContainerPlace): Promise<void> {
  const { name, address, peerAddress, upstream } = place;
  const { engine, spec, network } = site;
  const { user, password } = spec.credentials;

  class NodeContainer extends engine.library.GenericContainer {
    protected override beforeContainerCreated(): Promise<void> {
      // testcontainers would publish the port on every interface.
      this.createOpts.ExposedPorts = { [`${peerAddress.port}/tcp`]: {} };
      this.hostConfig.PortBindings = {
        [`${peerAddress.port}/tcp`]: [{ HostIp: address.host, HostPort: String(address.port) }],
      };
      return Promise.resolve();
    }

    protected override containerCreated(id: string): Promise<void> {
      return network.join(id, peerAddress.host);
    }
  }

  class NoWait extends engine.library.StartupCheckStrategy {
    override checkStartupState(): Promise<StartupStatus> {
      return Promise.resolve('SUCCESS');
    }
  }

  const files = nodeFiles(spec, { name, listen: { host: '*', port: peerAddress.port }, upstream });
  await new NodeContainer(engine.image)
    .withName(containerName(site, place))
    .withLabels(site.labels)
    // The janitor does the work of testcontainers' reaper, whose image may not be at hand.
    .withAutoCleanup(false)
    .withUser('postgres')
    .withEnvironment({
      INCLUDE_LINE,
      UPSTREAM: upstream ? `host=${upstream.host} port=${upstream.port} user=${user} connect_timeout=30` : '',
    })
    .withCopyContentToContainer([
      { target: '/sandbox/password', content: password },
      ...Object.entries(files).map(([file, content]) => ({ target: `/sandbox/files/${file}`, content })),
    ])
    .withEntrypoint(['sh', '-c', readFileSync(join(__dirname, 'node.sh'), 'utf8'), 'node.sh'])
    .withCommand(initdbArguments(spec))
    .withWaitStrategy(new NoWait())
    .start();
}
