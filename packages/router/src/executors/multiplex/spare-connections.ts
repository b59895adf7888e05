import { setTimeout as sleep } from 'node:timers/promises';
import type { Shard } from '../../cluster/nodes/shard';
import { Leases } from '../../session/leases';
import { RunningStatement } from '../../session/running-statement';
import type { Attempt } from '../attempt/attempt';

const PAUSE_AFTER_FAILURE_MS = 5000;
const nothing = (): void => undefined;
/** For a connection that is no client's. */
export const NO_EVENTS = { lost: nothing, notice: nothing, claim: nothing, work: nothing, notification: nothing };
const NO_CLIENT = { timeoutMs: () => 0, connections: () => [], isEnding: () => false };

/** The gateway's clients each keep their connection to the home shard's primary, which leaves none idle to share. */
export class SpareConnections {
  private readonly underWay = new WeakSet<Shard>();

  /** In the background, and one at a time: leaves an idle connection to the primary that would suit this attempt. */
  prepare(shard: Shard, { session, job, topology }: Attempt): void {
    if (this.underWay.has(shard) || !shard.primary?.pool.hasRoom) return;
    this.underWay.add(shard);
    const leases = new Leases(NO_EVENTS, topology.fence, new RunningStatement(NO_CLIENT));
    leases.settings = session.leases.settings;
    const prepare = async (): Promise<void> => {
      const lease = await leases.primary(shard, performance.now());
      try {
        if (lease.connection.backendPid === undefined) await lease.connection.learnBackend();
        // The multiplexer would never take it.
        if (lease.connection.isPooled) throw new Error('it leads to a pooler');
        await leases.admit(lease, job.basis?.map.version, () => Promise.reject(new Error('it is tried once')));
      } finally {
        leases.end(lease);
      }
    };
    void prepare()
      .catch(() => sleep(PAUSE_AFTER_FAILURE_MS, undefined, { ref: false }))
      .finally(() => this.underWay.delete(shard));
  }
}
