import type { FailoverNode } from '@pgyard/replica-health';

import type { Config, ConfiguredNode } from '../config/config';
import { connectionString, parsePeer } from '../nodes/node-address';

/** A primary server and its standbys. */
export interface FailoverShard {
  readonly shard: string;
  /** With `shard`, the shards that are databases of these same servers, and so fail over together. */
  readonly names: readonly string[];
  readonly nodes: readonly FailoverNode[];
}

/** The shards of a config that have a standby. */
export function failoverShards({ shards }: Config): FailoverShard[] {
  const groups: { names: string[]; nodes: Map<string, ConfiguredNode> }[] = [];
  for (const { name, primary, replicas } of shards.toSorted((a, b) => (a.name < b.name ? -1 : 1))) {
    const listed = [primary, ...replicas];
    let group = groups.find(({ nodes }) => listed.some((node) => nodes.has(serverOf(node))));
    if (!group) groups.push((group = { names: [], nodes: new Map() }));
    group.names.push(name);
    for (const node of listed) if (!group.nodes.has(serverOf(node))) group.nodes.set(serverOf(node), node);
  }
  return groups
    .filter(({ nodes }) => nodes.size > 1)
    .map(({ names, nodes }) => ({ shard: names[0] ?? '', names, nodes: [...nodes.values()].map(toFailoverNode) }));
}

function serverOf({ location }: ConfiguredNode): string {
  return location.slice(0, location.lastIndexOf('/'));
}

function toFailoverNode(node: ConfiguredNode): FailoverNode {
  const peer = node.peer === undefined ? undefined : parsePeer(node.peer);
  return { connection: { connectionString: connectionString(node) }, peer, priority: node.priority };
}
