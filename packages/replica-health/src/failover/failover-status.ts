import type { FailoverOptions } from './options';
import { isSynchronous } from './record';
import { withShard } from './with-shard';
import type { Entry } from './witness';

/** What the witness has recorded about a shard. */
export interface FailoverStatus {
  /** The name of the shard. */
  readonly shard: string;
  /** The process that holds the lease, as `host:pid:id`. Null if the lease is free. */
  readonly leader: string | null;
  /** Whether `setFailoverPaused` has paused the monitors. */
  readonly paused: boolean;
  /** The primary's peer address, as `host:port`. Null until a monitor has seen the primary. */
  readonly primary: string | null;
  /** Whether the primary's commits wait for a standby. Null until a monitor has seen the primary. */
  readonly synchronous: boolean | null;
  /** The step that a failover or a switchover has reached. Null if neither is under way. */
  readonly underWay: string | null;
  /** The last 50 steps, oldest first. `at` is in ISO 8601. */
  readonly steps: readonly { readonly at: string; readonly message: string }[];
}

/** Reads a shard's record from the witness. At least one of its nodes must answer too. */
export function failoverStatus(options: FailoverOptions): Promise<FailoverStatus> {
  return withShard(options, async ({ shard }, _inspector, witness) => statusOf(shard, await witness.read()));
}

/** Pauses or resumes every monitor of a shard. While paused they change nothing, except to finish what has begun. */
export function setFailoverPaused(options: FailoverOptions, paused: boolean): Promise<FailoverStatus> {
  return withShard(options, async ({ shard }, _inspector, witness) => {
    await witness.setPaused(paused);
    return statusOf(shard, await witness.read());
  });
}

function statusOf(shard: string, { holder, paused, record }: Entry): FailoverStatus {
  return {
    shard,
    leader: holder,
    paused,
    primary: record?.primary ?? null,
    synchronous: record && isSynchronous(record.quorum),
    underWay: record?.handover?.step ?? null,
    steps: (record?.steps ?? []).map(({ at, message }) => ({ at: new Date(at).toISOString(), message })),
  };
}
