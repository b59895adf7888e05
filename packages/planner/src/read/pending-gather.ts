import type { Source } from '../bind/bound';
import type { Fact } from '../prune/facts';
import type { Gathered } from './gathered';
import type { ShardSelect } from './generate';

/** A shard part whose columns may still be growing. */
export interface PendingGather extends ShardSelect {
  readonly gathered: Gathered;
  /** The shards aggregate or pick rows for it, rather than only filter and join. */
  readonly reduces: boolean;
  /** What is true of those of its rows that matter. A condition that follows from these may be added to its WHERE. */
  readonly needed: readonly Fact[];
  /** What its conditions say, where those are copies that the binder has not seen. */
  readonly applied?: readonly Fact[];
  /** Set for a FROM item without sharded tables, which the finishing server gathers to narrow other gathers. */
  readonly local?: Source;
}
