import type { FallbackEvent } from '../cluster/events/events';
import type { Node } from '../cluster/nodes/node';
import type { Shard } from '../cluster/nodes/shard';

/** Why no replica took a read, judged by the one that came closest. `avoid` has those that have failed it. */
export function fallbackCause({ nodes, primary, monitor }: Shard, avoid: ReadonlySet<Node>): FallbackEvent['cause'] {
  const offered = nodes.filter((node) => node !== primary && !node.draining && node.config.weight > 0);
  if (offered.length === 0) return 'draining';
  const sound = offered.filter((node) => !avoid.has(node));
  if (sound.some((node) => monitor.takesReads(node.monitor))) return 'behind';
  return sound.some((node) => monitor.takesReads(node.monitor, Infinity)) ? 'lagging' : 'unavailable';
}
