import { unsupported } from '@pgyard/planner';
import { watchForDeadlock } from '../session/deadlock-watch';
import type { Answer } from '../session/request';
import type { Attempt } from './attempt/attempt';
import type { Runner } from './attempt/runner';
import { askEach } from './by-id/ask-each';
import { relayCopy, runCopyIn, runCopyOut } from './copy/run-copy';
import { runDdl } from './ddl/run-ddl';
import { runExplain } from './explain/run-explain';
import { runDeclare } from './run-declare';
import { runScatter } from './scatter/run-scatter';
import { handiestShard, runSingle } from './single/run-single';
import { runOrderedLocks } from './write/run-ordered-locks';
import { runParts } from './write/run-parts';

/** Carries out a plan once. Inside a transaction it is watched for deadlocks across shards. */
export function runPlan(attempt: Attempt, runner: Runner): Promise<Answer> {
  const { plan, request } = attempt.job;
  // Its steps are jobs of their own, and each is watched. A stream would lose its constant memory to them.
  if (plan.kind === 'scatter' && plan.orderedLocks && !('copy' in plan) && !request.submittable)
    return runOrderedLocks(plan.orderedLocks, attempt, runner);
  const running = runByKind(attempt, runner);
  if (!attempt.transaction) return running;
  const mayGrow = attempt.isWaiting || plan.kind !== 'single';
  return watchForDeadlock(attempt.topology, attempt.session.leases, running, mayGrow);
}

function runByKind(attempt: Attempt, runner: Runner): Promise<Answer> {
  const { plan, request } = attempt.job;
  switch (plan.kind) {
    case 'single':
    case 'anywhere': {
      const shard = plan.kind === 'single' ? plan.shard : handiestShard(attempt);
      return request.copy ? relayCopy(shard, attempt, request.copy) : runSingle(shard, attempt);
    }
    case 'scatter':
      return 'copy' in plan ? runCopyOut(plan, attempt) : runScatter(plan, attempt);
    case 'copy-in':
      return runCopyIn(plan, attempt, runner);
    case 'parts':
      return runParts(plan, attempt);
    case 'ask-each':
      return askEach(plan, attempt);
    case 'ddl':
      return runDdl(plan, attempt, runner);
    case 'explain':
      return runExplain(plan, attempt, runner);
    case 'declare':
      return runDeclare(plan, attempt, runner);
    case 'unparsed':
      return refuseUnparsed(attempt, plan.reason);
    case 'write':
    case 'by-id':
    case 'reworded':
      throw new Error('such a plan becomes others before it is run');
  }
}

/** Lets the home shard say what is wrong with the text, without running it. */
async function refuseUnparsed(attempt: Attempt, reason: string): Promise<never> {
  await (await attempt.connection(attempt.home)).parseOnly(attempt.job.request.text);
  throw unsupported(
    `the server accepts this SQL, but pgyard's parser does not (${reason}), so it cannot tell which shards it needs.`,
    'write it as PostgreSQL 18 would accept it, or name the shard with the route { shard }.',
  );
}
