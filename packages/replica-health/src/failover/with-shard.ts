import { policyOf } from './options';
import type { FailoverOptions, Policy } from './options';
import { Watch } from './shard-inspector';
import { Witness } from './witness';

/** Nothing is decided by a missed probe here, so a slow node gets more time. */
export const VISIT_TIMEOUT_MS = 5000;

/** Connects to a shard and its witness for the length of `work`. */
export async function visit<T>(
  options: FailoverOptions,
  work: (policy: Policy, watch: Watch, witness: Witness) => Promise<T>,
): Promise<T> {
  const policy = policyOf(options);
  const watch = new Watch(policy.members, options.probeTimeoutMs ?? VISIT_TIMEOUT_MS);
  let witness: Witness | undefined;
  try {
    witness = new Witness(policy, await watch.identify());
    return await work(policy, watch, witness);
  } finally {
    watch.close();
    witness?.close();
  }
}
