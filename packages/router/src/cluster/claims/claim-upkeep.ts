import type { ShardMap } from '@pgyard/shard-map';
import { workOffLog, type Claim } from '@pgyard/shard-map/internal';
import type { Topology } from '../map/topology';
import { BackgroundTask } from '../nodes/background-task';
import { queryable, withControl } from '../nodes/control';
import type { Shard } from '../nodes/shard';
import type { ClaimStore } from './claim-store';

const EVERY_MS = 3000;
const MAX_ABANDONED = 100_000;
const BATCH = 1000;

/** In the background: removes the claims of rows that are gone, and adds those of writers outside pgyard. */
export class ClaimUpkeep {
  readonly task = new BackgroundTask(EVERY_MS, () => this.sweep());
  private abandoned: Claim[] = [];
  private withdrawing: Promise<void> | undefined;

  constructor(
    private readonly topology: Topology,
    private readonly store: ClaimStore,
  ) {}

  /** For claims whose rows were rolled back. One that stays behind costs only a search when its value comes again. */
  abandon(claims: readonly Claim[]): void {
    if (claims.length === 0 || this.abandoned.length > MAX_ABANDONED) return;
    this.abandoned = this.abandoned.concat(claims);
    this.withdrawing ??= this.withdraw();
  }

  private async withdraw(): Promise<void> {
    do await this.store.withdraw(this.abandoned.splice(0, BATCH)).catch(() => undefined);
    while (this.abandoned.length > 0 && !this.task.isStopped);
    this.withdrawing = undefined;
  }

  private async sweep(): Promise<void> {
    const { topology, store } = this;
    if (!topology.map || topology.map.format < 2 || topology.shards.size < 2) return;
    const sweepShard = async (shard: Shard): Promise<void> => {
      await store.status.refresh(shard);
      if (!store.status.hasLog(shard)) return;
      for (let count = 1; count > 0 && shard.primary && !this.task.isStopped;) {
        const map = topology.map as ShardMap;
        count = await withControl(shard.primary, (connection) =>
          workOffLog(queryable(connection), map, shard.name, store.swap),
        );
      }
      await store.status.refresh(shard);
    };
    // The next sweep is seconds off, and "pgyard doctor" shows a log that stays.
    await Promise.allSettled([...topology.shards.values()].map(sweepShard));
  }
}
