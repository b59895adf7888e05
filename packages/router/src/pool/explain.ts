import { unsupported, type ByIdPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type { Topology } from '../cluster/map/topology';
import type { RowMemory } from '../cluster/rows/row-memory';
import { firstGuess, isWorthLookingUp } from '../executors/by-id/guess';
import { callOf } from '../pipeline/call';
import { Jobs } from '../pipeline/jobs';
import type { Job } from '../session/job';
import type { Request } from '../session/request';
import type { Session } from '../session/session';
import type { Router } from './router';

/** Where a statement would go, and why. */
export interface Explanation {
  /** `single` runs on one shard, `scatter` reads several, a `write` may change several atomically, and `ddl` each one's schema. */
  readonly kind: 'single' | 'scatter' | 'write' | 'ddl';
  /** A read for a `replica` still goes to the primary when no replica is fresh enough. */
  readonly role: 'primary' | 'replica';
  readonly shards: readonly ShardName[];
  readonly reason: string;
  /** Of a scatter: how much is left to do after the shards have answered (docs/queries.md). */
  readonly tier?: 1 | 2 | 3;
  /** Set if it names its rows by a unique column. The other fields then say what it may need if no guess is right. */
  readonly byId?: {
    /** `schema.table.column` */
    readonly column: string;
    /** What this pool would go by now, outside a transaction. */
    readonly foundBy: 'memory' | 'lookup' | 'every-shard';
    /** With `memory`: those that it would ask first. */
    readonly shards?: readonly ShardName[];
  };
  /** The SQL that the servers get, in order. */
  readonly steps: readonly { readonly shards: readonly ShardName[]; readonly sql: string }[];
}

export async function explain(
  router: Pick<Router, 'plans' | 'topology' | 'rows'>,
  session: Session,
  request: Request,
): Promise<Explanation> {
  const { plans, topology } = router;
  const statement = plans.statements.get(request.text);
  if (statement.action.kind === 'script' && session.options.sharding) {
    throw unsupported('with sharding, each statement of a text has a plan of its own.', 'explain one at a time.');
  }
  const job = await new Jobs(plans).load(callOf(session, request, statement));
  if (job.plan.kind === 'reworded')
    return explain(router, session, { ...request, text: job.plan.text, route: job.route });
  const explanation = explanationOf(job, topology);
  return job.plan.kind === 'by-id' ? { ...explanation, byId: searchOf(job.plan, router.rows) } : explanation;
}

function searchOf(plan: ByIdPlan, memory: RowMemory): Explanation['byId'] {
  const [column, shards] = [plan.column.name, firstGuess(memory, plan)?.shards];
  if (shards) return { column, foundBy: 'memory', shards };
  return { column, foundBy: isWorthLookingUp(plan, plan.values.length) ? 'lookup' : 'every-shard' };
}

function explanationOf(job: Job, topology: Topology): Explanation {
  const { plan, role: choice, statement } = job;
  const role = choice.role === 'replica' ? 'replica' : 'primary';
  const reason = topology.home.options.sharding ? `${plan.reason}; ${choice.reason}` : choice.reason;
  if (plan.kind === 'scatter')
    return { kind: 'scatter', role, shards: plan.shards, reason, tier: plan.tier, steps: plan.steps };
  if (plan.kind === 'by-id') {
    const { shards, way } = plan;
    if (way.kind === 'write') return { kind: 'write', role, shards, reason, steps: [] };
    const { tier = 1, steps = [{ shards, sql: statement.text }] } = way.kind === 'one-row' ? {} : way.otherwise;
    return { kind: 'scatter', role, shards, reason, tier, steps };
  }
  if (plan.kind === 'write' || plan.kind === 'copy-in')
    return { kind: 'write', role, shards: plan.shards, reason, steps: [] };
  if (plan.kind === 'ddl') {
    const { shards, emptySql = statement.text, fillSql } = plan;
    const steps = (fillSql === undefined ? [statement.text] : [emptySql, fillSql]).map((sql) => ({ shards, sql }));
    return { kind: 'ddl', role, shards, reason, steps };
  }
  if (plan.kind === 'explain') return explanationOf({ ...job, plan: plan.inner }, topology);
  if (plan.kind === 'declare') return { kind: 'scatter', role, shards: plan.shards, reason, steps: [] };
  if (plan.kind === 'unparsed') throw unsupported(`the SQL cannot be parsed: ${plan.reason}.`, 'correct it.');
  const shards = [plan.kind === 'single' ? topology.shard(plan.shard).name : topology.home.name];
  return { kind: 'single', role, shards, reason, steps: [{ shards, sql: statement.text }] };
}
