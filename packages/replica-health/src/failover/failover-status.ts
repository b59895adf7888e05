import type { FailoverOptions } from './options';
import { isSynchronous } from './record';
import { withShard } from './with-shard';
import type { Entry } from './witness';

export interface FailoverStatus {
  readonly shard: string;
  /** The process that holds the lease. */
  readonly leader: string | null;
  readonly paused: boolean;
  /** Null until a monitor has seen the primary. */
  readonly primary: string | null;
  readonly synchronous: boolean | null;
  /** The step that a failover or a switchover has reached. */
  readonly underWay: string | null;
  /** The latest, oldest first. `at` is in ISO 8601. */
  readonly steps: readonly { readonly at: string; readonly message: string }[];
}

/** What the witness knows of a shard. */
export function failoverStatus(options: FailoverOptions): Promise<FailoverStatus> {
  return withShard(options, async ({ shard }, _inspector, witness) => statusOf(shard, await witness.read()));
}

/** While a shard is paused its monitors change nothing, except to finish what has begun. */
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
