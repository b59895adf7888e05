import { randomInt } from 'node:crypto';
import type { Engine } from './engine';

const ATTEMPTS = 20;
const FIRST_HOST = 2;
const HOSTS_IN_A_BLOCK = 250;

/**
 * The network on which a cluster's nodes reach each other. Clients come by another, so a node can lose this one alone.
 * Addresses are fixed, so that connections outlast a cut, and an engine fixes them only in a subnet that we name.
 */
export class PeerNetwork {
  private allotted = 0;

  private constructor(
    private readonly network: ReturnType<Engine['client']['network']['getById']>,
    private readonly octets: readonly [number, number],
  ) {}

  static async create({ client }: Engine, name: string, labels: Record<string, string>): Promise<PeerNetwork> {
    for (let attempt = 1; ; attempt++) {
      const octets = [randomInt(200, 250), randomInt(64) * 4] as const;
      const IPAM = { Driver: 'default', Config: [{ Subnet: `10.${octets.join('.')}.0/22` }] };
      try {
        return new PeerNetwork(
          await client.network.create({ Name: name, Internal: true, Labels: labels, IPAM }),
          octets,
        );
      } catch (error) {
        // Most likely the subnet is taken.
        if (attempt === ATTEMPTS) throw error;
      }
    }
  }

  allotAddress(): string {
    const index = this.allotted++;
    const [second, third] = this.octets;
    return `10.${second}.${third + Math.floor(index / HOSTS_IN_A_BLOCK)}.${FIRST_HOST + (index % HOSTS_IN_A_BLOCK)}`;
  }

  async join(container: string, address: string): Promise<void> {
    await this.network.connect({ Container: container, EndpointConfig: { IPAMConfig: { IPv4Address: address } } });
  }

  async leave(container: string): Promise<void> {
    await this.network.disconnect({ Container: container });
  }
}
