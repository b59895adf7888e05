import { Relay } from '../relay';
import type { Address } from '../types';

/** The relays through which the nodes of a severable cluster reach each other. */
export class PeerNetwork {
  private readonly relays = new Map<string, Relay>();
  private readonly cutOff = new Set<string>();

  add(name: string, peerAddress: Address, target: Address): void {
    // All callers come from loopback, so a replica is known by the application name in its startup packet.
    const isFromCutOffNode = (greeting: Buffer): boolean =>
      [...this.cutOff].some((caller) => greeting.includes(`\0application_name\0${caller}\0`));
    const isCut = (greeting?: Buffer): boolean => this.cutOff.has(name) || (!!greeting && isFromCutOffNode(greeting));
    this.relays.set(name, new Relay(peerAddress, target, isCut));
  }

  async setUp(name: string, up: boolean): Promise<void> {
    await this.relays.get(name)?.setTargetUp(up);
  }

  async setCutOff(name: string, cutOff: boolean): Promise<void> {
    if (cutOff) this.cutOff.add(name);
    else this.cutOff.delete(name);
    for (const relay of this.relays.values()) await relay.refresh();
  }

  close(): void {
    for (const relay of this.relays.values()) relay.close();
    this.relays.clear();
  }
}
