import { setTimeout as sleep } from 'node:timers/promises';
import { isLockTimeout, type AdminConnection } from '@pgyard/connection';
import { YardError } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';

import type { ClaimSites } from './claim-sites';

/** A change to the triggers of some tables on one shard. */
export interface LockedWork {
  readonly shard: ShardName;
  /** Qualified and quoted. */
  readonly tables: readonly string[];
  readonly apply: (primary: AdminConnection) => Promise<void>;
}

type Step = LockedWork & { readonly primary: AdminConnection };

/** The application's writes queue behind a lock that is being waited for, so the wait must be short. */
const LOCK_WAIT_MS = 100;
/** Waiting for the first lock stops no write. It outlasts deadlock_timeout, after which autovacuum gives way. */
const VACUUM_WAIT_MS = 3000;
const RETRY_MS = 400;

/** Makes one change on each shard, while none of their tables can be written. The shards commit last to first. */
export async function underLock(sites: ClaimSites, all: readonly LockedWork[]): Promise<void> {
  const steps: Step[] = [];
  for (const work of all) steps.push({ ...work, primary: await sites.primary(work.shard) });
  for (const deadline = performance.now() + sites.timeoutMs; ; await sleep(RETRY_MS)) {
    const failure = await inTransactions(steps, () => attempt(steps));
    if (!failure) return;
    const [{ primary, tables }, cause] = failure;
    if (!isLockTimeout(cause)) {
      if (cause instanceof YardError) throw cause;
      const message = `${primary.label}: ${(cause as Error).message}.`;
      throw new YardError('PGYARD_NODE_FAILED', message, 'correct this and run the command again.', { cause });
    }
    if (performance.now() < deadline) continue;
    const message = `${tables.join(' or ')} on ${primary.label} stayed in use by open transactions, so its triggers could not be changed.`;
    throw new YardError('PGYARD_BUSY', message, 'end the long transaction there, and run the command again.', {
      cause,
    });
  }
}

function inTransactions<T>([first, ...others]: readonly Step[], work: () => Promise<T>): Promise<T> {
  return first ? first.primary.transaction(() => inTransactions(others, work)) : work();
}

/** If a step fails, all are rolled back. */
async function attempt(steps: readonly Step[]): Promise<[Step, unknown] | undefined> {
  const lock = (mode: string, waitMs: number) => (step: Step) =>
    step.primary.query(`SET LOCAL lock_timeout = ${waitMs}; LOCK ${step.tables.join(', ')} IN ${mode} MODE`);
  const phases = [
    lock('SHARE UPDATE EXCLUSIVE', VACUUM_WAIT_MS),
    lock('SHARE ROW EXCLUSIVE', LOCK_WAIT_MS),
    (step: Step) => step.apply(step.primary),
  ];
  for (const phase of phases) {
    for (const step of steps) {
      try {
        await phase(step);
      } catch (error) {
        await Promise.all(steps.map(({ primary }) => primary.rollBack()));
        if (!step.primary.isUsable) throw error;
        return [step, error];
      }
    }
  }
  return undefined;
}
