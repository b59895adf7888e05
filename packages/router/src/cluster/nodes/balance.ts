import type { Options } from '../../config/options';
import type { Node } from './node';

/** Latencies this close count as equal, so that noise does not decide. */
const LATENCY_STEP_MS = 2;

/** Chooses among replicas that could all serve a read. */
export function balance(candidates: readonly Node[], options: Pick<Options, 'balancing' | 'zone'>): Node | undefined {
  if (candidates.length <= 1) return candidates[0];
  const local = options.zone === undefined ? [] : candidates.filter(({ config }) => config.zone === options.zone);
  const near = local.length > 0 ? local : candidates;
  switch (options.balancing) {
    case 'round-robin':
      return inTurn(near);
    case 'least-in-flight':
      return inTurn(lowest(near, (node) => node.inFlight / node.config.weight));
    case 'latency':
      return inTurn(
        lowest(
          near,
          (node) => Math.ceil(node.monitor.latencyMs / LATENCY_STEP_MS) * (1 + node.inFlight / node.config.weight),
        ),
      );
  }
}

function lowest(nodes: readonly Node[], cost: (node: Node) => number): Node[] {
  const least = Math.min(...nodes.map(cost));
  return nodes.filter((node) => cost(node) === least);
}

/** Smooth weighted round robin: each gains its weight, and the richest pays for all. */
function inTurn(nodes: readonly Node[]): Node | undefined {
  let chosen: Node | undefined;
  let total = 0;
  for (const node of nodes) {
    node.credit += node.config.weight;
    total += node.config.weight;
    if (!chosen || node.credit > chosen.credit) chosen = node;
  }
  if (chosen) chosen.credit -= total;
  return chosen;
}
