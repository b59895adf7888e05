import { unsupported } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type { Topology } from '../cluster/map/topology';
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
  /** The SQL that the servers get, in order. */
  readonly steps: readonly { readonly shards: readonly ShardName[]; readonly sql: string }[];
}

export async function explain(
  router: Pick<Router, 'plans' | 'topology'>,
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
  return explanationOf(job, topology);
}

function explanationOf({ plan, role: choice, statement }: Job, topology: Topology): Explanation {
  const role = choice.role === 'replica' ? 'replica' : 'primary';
  const reason = topology.home.options.sharding ? `${plan.reason}; ${choice.reason}` : choice.reason;
  if (plan.kind === 'scatter')
    return { kind: 'scatter', role, shards: plan.shards, reason, tier: plan.tier, steps: plan.steps };
  if (plan.kind === 'write' || plan.kind === 'copy-in')
    return { kind: 'write', role, shards: plan.shards, reason, steps: [] };
  if (plan.kind === 'ddl') {
    const { shards, emptySql = statement.text, fillSql } = plan;
    const steps = (fillSql === undefined ? [statement.text] : [emptySql, fillSql]).map((sql) => ({ shards, sql }));
    return { kind: 'ddl', role, shards, reason, steps };
  }
  if (plan.kind === 'unparsed') throw unsupported(`the SQL cannot be parsed: ${plan.reason}.`, 'correct it.');
  const shards = [plan.kind === 'single' ? topology.shard(plan.shard).name : topology.home.name];
  return { kind: 'single', role, shards, reason, steps: [{ shards, sql: statement.text }] };
}
