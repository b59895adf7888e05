import { YardError } from '@pgyard/errors';
import type { MoveState } from '@pgyard/shard-map';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Cluster } from '../cluster/cluster';
import type { Limits } from '../options';
import type { ProgressTracker } from './progress-tracker';

/** What the steps of one batch share. */
export interface BatchRun {
  readonly cluster: Cluster;
  readonly move: MoveState;
  readonly limits: Limits;
  readonly tracker: ProgressTracker;
}

/** The batch cannot be cut over, and is undone. */
export class BatchFailure extends YardError {}

const FIRST_POLL_MS = 10;
const LONGEST_POLL_MS = 250;
/** A shorter wait is not reported. */
const QUIET_MS = 1000;

/**
 * Polls `obstacle` until it gives undefined, and reports each obstacle as progress. Throws after the move's timeout.
 */
export async function waitWhileBlocked(
  { cluster, tracker }: BatchRun,
  obstacle: () => Promise<string | undefined>,
): Promise<void> {
  const startedAt = performance.now();
  for (let pauseMs = FIRST_POLL_MS; ; pauseMs = Math.min(pauseMs * 2, LONGEST_POLL_MS)) {
    const found = await obstacle();
    if (found === undefined) return;
    const waitedMs = performance.now() - startedAt;
    if (waitedMs > cluster.timeoutMs) {
      throw new YardError(
        'PGYARD_MOVE_BLOCKED',
        `the move waited ${Math.round(waitedMs / 1000)} s for ${found}.`,
        'deal with that and run the command again, or run "pgyard abort". Until then the source may hold back WAL.',
      );
    }
    if (waitedMs > QUIET_MS) await tracker.waiting(found);
    await sleep(pauseMs);
  }
}
