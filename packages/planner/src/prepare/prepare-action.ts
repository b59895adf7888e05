import { YardError } from '@pgyard/errors';
import type { Statement } from '../analyse/analysis';
import { checkKnownSyntax } from '../bind/known-syntax';
import type { ClockUse } from '../clock/clock-use';
import { prepareCopy } from '../copy/prepare-copy';
import { planBlock } from '../ddl/prepare-block';
import { planDdl } from '../ddl/prepare-ddl';
import { planTableAs } from '../ddl/prepare-table-as';
import type { PlanContext } from '../placement/plan-context';
import type { Usage } from '../placement/usage';
import { always, type Plan, type Planning } from '../plan/plan';
import { unsupported } from '../sql/refusals';
import { queriesIn } from '../sql/tree';
import { prepareQuery } from './prepare-query';
import { prepareDeclare, prepareExplain } from './prepare-wrapped';

const ANYWHERE: Plan = { kind: 'anywhere', reason: 'it names no table' };

/** Hands a statement to the planner for its kind. */
export function prepareAction(statement: Statement, context: PlanContext, usage: Usage, clock?: ClockUse): Planning {
  const { action, parsed, references } = statement;
  const onHome = (reason: string): Planning => always({ kind: 'single', shard: context.map.home, reason });
  if (action.kind === 'unparsed') {
    if (!action.tooLarge) return always({ kind: 'unparsed', reason: action.why });
    throw new YardError(
      'PGYARD_SQL_TOO_LARGE',
      `${action.why}, so pgyard cannot tell which shards it needs.`,
      'pass long lists as array parameters, split the statement, or name the shard with the route { shard }.',
    );
  }
  if (!parsed) return always(ANYWHERE);
  if (action.kind !== 'prepare' && (action.kind !== 'utility' || references.into))
    checkKnownSyntax(queriesIn(parsed.tree));
  switch (action.kind) {
    case 'query':
      if (references.into) return always(planTableAs(parsed.tree, context, usage));
      return prepareQuery(parsed, references, context);
    case 'explain':
      if (references.into) throw unsupported('with sharding, EXPLAIN cannot create a table.', 'explain its SELECT.');
      return prepareExplain(parsed, action.analyze, context);
    case 'declare':
      return prepareDeclare(parsed, context);
    case 'set':
    case 'show':
      return always(ANYWHERE);
    case 'call':
    case 'do': {
      const change = action.kind === 'do' && planBlock(statement, context);
      if (change) return always(change);
      return usage.hidden ? always(ANYWHERE) : onHome('it uses no sharded table');
    }
    case 'utility':
      return always(references.into ? planTableAs(parsed.tree, context, usage) : planDdl(parsed.tree, context.map));
    case 'copy':
      return prepareCopy(statement, context, usage, clock?.canBePinned === true);
    default:
      return onHome('it is about the session');
  }
}
