import type { ShardMap } from '@pgyard/shard-map';
import type { Schema } from '../schema/schema';
import type { QualifiedName } from '../sql/names';

/** All that a planner may know besides the statement and its parameters. */
export interface PlanContext {
  readonly schema: Schema;
  readonly map: ShardMap;
  /**
   * Whether a call gives the same answer on any shard (`anywhere`), or only on the home shard because it uses home
   * tables, sequences or server state (`home`). A statement that calls a function which may read sharded tables is
   * refused before it reaches a planner.
   */
  functionHome(name: QualifiedName): 'anywhere' | 'home';
}
