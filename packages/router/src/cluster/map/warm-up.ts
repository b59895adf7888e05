import type { Shard } from '../nodes/shard';

/** Opens the connections that a cutover will need, so that callers do not wait for those on top of the pause. */
export function warmUp(source: Shard | undefined, target: Shard | undefined): void {
  const busiest = Math.max(0, ...(source?.nodes ?? []).map(({ pool }) => pool.size));
  if (busiest === 0) return;
  source?.primary?.control.fill(1);
  target?.primary?.control.fill(1);
  for (const node of target?.nodes ?? []) if (node.monitor.liveness === 'up') node.pool.fill(busiest);
}
