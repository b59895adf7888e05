import { policyOf } from './options';
import type { FailoverOptions, Policy } from './options';
import { ShardInspector } from './shard-inspector';
import { Witness } from './witness';

/** In a one-off command a missed probe causes no failover, so a slow node gets more time. */
export const ONE_OFF_TIMEOUT_MS = 5000;

/** Connects to a shard and its witness for the length of `work`. */
export async function withShard<T>(
  options: FailoverOptions,
  work: (policy: Policy, inspector: ShardInspector, witness: Witness) => Promise<T>,
): Promise<T> {
  const policy = policyOf(options);
  const inspector = new ShardInspector(policy.members, options.probeTimeoutMs ?? ONE_OFF_TIMEOUT_MS);
  let witness: Witness | undefined;
  try {
    witness = new Witness(policy, await inspector.identify());
    return await work(policy, inspector, witness);
  } finally {
    inspector.close();
    witness?.close();
  }
}
