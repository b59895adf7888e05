import type { Config } from '@pgyard/admin';
import { YardError } from '@pgyard/errors';
import type { Pool } from '@pgyard/router';
import type { Cluster } from '@pgyard/sandbox';

export interface Stage {
  readonly cluster: Cluster;
  readonly pool: Pool;
  readonly config: Config;
}

/** One thing that a scene did, and what the servers say came of it. */
export interface Step {
  readonly sql?: string;
  readonly ranOn?: readonly string[];
  readonly outcome: string;
}

/** A scene leaves the cluster healthy for the next. */
export interface Scene {
  readonly title: string;
  play(stage: Stage): Promise<Step[]>;
}

/** A column by which the server that ran a statement gives its name. */
export const NODE_COLUMN = "current_setting('cluster_name') AS node";

export function isReplica(cluster: Cluster, name: string): boolean {
  return cluster.shards.some((shard) => shard.replicas.some((replica) => replica.name === name));
}

/** The demo fails rather than say something that did not happen. */
export function confirm(holds: boolean, claim: string): asserts holds {
  if (holds) return;
  throw new YardError('PGYARD_DEMO_FAILED', `the demo expected that ${claim}.`, 'please report this as a bug.');
}
