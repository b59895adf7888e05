import { YardError } from '@pgyard/errors';
import type { Node } from 'libpg-query';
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
import { preparePruning } from '../prune/prepare-pruning';
import { prepareRead } from '../read/prepare-read';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { queriesIn } from '../sql/tree';
import { prepareLockingRead } from '../write/prepare-locking-read';
import { prepareWrite } from '../write/prepare-write';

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
    case 'query': {
      if (references.into) return always(planTableAs(parsed.tree, context, usage));
      if (references.targets.length > 0) return prepareWrite(parsed, context);
      return references.locksRows ? prepareLockingRead(parsed, context) : prepareRead(parsed, context);
    }
    case 'explain': {
      if (references.into) throw unsupported('with sharding, EXPLAIN cannot create a table.', 'explain its SELECT.');
      const hint = 'ask pool.explain(), or name a shard with the route { shard }.';
      return onOneShard('EXPLAIN', action.query, context, hint, action.analyze);
    }
    case 'declare':
      return onOneShard('DECLARE', action.query, context, 'use pg-cursor, which merges the shards.');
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

function onOneShard(command: string, query: Node, context: PlanContext, hint: string, runs = true): Planning {
  if (referencesOf(query).targets.length > 0) {
    const write = prepareWrite({ tree: query, text: '', offset: 0 }, context);
    return (values) => {
      const plan = write(values);
      if (plan.kind !== 'write') return plan;
      if (plan.asItIs) return plan.asItIs;
      // A write that is only explained changes nothing, and looks alike on each of its shards.
      if (!runs)
        return { kind: 'single', shard: plan.shards[0] ?? context.map.home, reason: 'it is one of its shards' };
      throw unsupported(`this ${command} would run a write that pgyard must take apart.`, hint);
    };
  }
  if (!('SelectStmt' in query)) {
    throw unsupported(`with sharding, ${command} takes a SELECT, INSERT, UPDATE, DELETE or MERGE.`, hint);
  }
  const shardsFor = preparePruning(query, context);
  return (values) => {
    const needed = shardsFor(values);
    if (needed.kind === 'anywhere') return ANYWHERE;
    if (needed.kind === 'single') return { ...needed, reason: 'all its rows are there' };
    throw unsupported(`this ${command} needs several shards.`, hint);
  };
}
