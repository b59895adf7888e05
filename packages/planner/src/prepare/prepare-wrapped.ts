import type { Node } from 'libpg-query';
import { isOff, optionsOf } from '../analyse/action';
import type { PlanContext } from '../placement/plan-context';
import { always, type Planning } from '../plan/plan';
import { preparePruning } from '../prune/prepare-pruning';
import { treeOf, type ParsedStatement } from '../sql/parse';
import { Tokens } from '../sql/pieces';
import { referencesOf } from '../sql/references';
import { unsupported } from '../sql/refusals';
import { contains, queriesIn, unwrap } from '../sql/tree';
import { prepareQuery } from './prepare-query';

const BARE_OPTIONS = ['analyze', 'analyse', 'verbose'];

/** A statement for one shard is explained there as it is. */
export function prepareExplain(
  { text: whole, tree }: ParsedStatement,
  analyze: boolean,
  context: PlanContext,
): Planning {
  const given = unwrap(tree, 'ExplainStmt')?.options;
  const tokens = new Tokens(whole);
  // A bracket may also open the statement itself.
  let start = given && tokens.is(1, '(') ? tokens.list(1).end : 1;
  while (BARE_OPTIONS.some((word) => tokens.is(start, word))) start++;
  const text = tokens.text(start, tokens.all.length);
  const query = treeOf(text);
  if (!query || queriesIn(query)[0] !== query) {
    throw unsupported(
      'with sharding, EXPLAIN takes a SELECT, INSERT, UPDATE, DELETE or MERGE.',
      'explain the query inside it, or name a shard with the route { shard }.',
    );
  }
  const planning = prepareQuery({ text, tree: query, offset: 0 }, referencesOf(query), context);
  const options = optionsOf(given);
  const isGeneric = !isOff(options.get('generic_plan') ?? 'off');
  // Its keys may have no values, and each shard would plan it alike.
  if (isGeneric && insertsParameters(query))
    return always({ kind: 'single', shard: context.map.home, reason: 'every shard has the same generic plan' });
  return (values) => {
    const inner = planning(values);
    if (inner.kind !== 'scatter' && inner.kind !== 'write') return inner;
    if (inner.kind === 'write' && inner.asItIs) return inner.asItIs;
    return { kind: 'explain', shards: inner.shards, reason: inner.reason, text, inner, options, analyze, isGeneric };
  };
}

function insertsParameters(query: Node): boolean {
  const { selectStmt, withClause } = unwrap(query, 'InsertStmt') ?? {};
  const rows = unwrap(selectStmt, 'SelectStmt')?.valuesLists;
  return !withClause && contains(rows, (node) => 'ParamRef' in node) && !contains(query, (node) => 'SubLink' in node);
}

/** A cursor for one shard is declared there as it is. */
export function prepareDeclare({ text, tree }: ParsedStatement, context: PlanContext): Planning {
  const query = unwrap(tree, 'DeclareCursorStmt')?.query ?? tree;
  const { locksRows, targets } = referencesOf(query);
  const shardsFor = preparePruning(query, context);
  const tokens = new Tokens(text);
  const start = tokens.find(2, 'for') + 1;
  const cut = { head: tokens.text(0, start), query: tokens.text(start, tokens.all.length) };
  return (values) => {
    // The server refuses a write in a cursor's WITH.
    const needed = targets.length > 0 ? ({ kind: 'single', shard: context.map.home } as const) : shardsFor(values);
    if (needed.kind === 'anywhere') return { ...needed, reason: 'it names no table' };
    if (needed.kind === 'single') return { ...needed, reason: 'all its rows are there' };
    if (locksRows) {
      throw unsupported(
        'this cursor locks rows of several shards, and would lock them all at once rather than as they are fetched.',
        'lock them with a plain SELECT … FOR UPDATE, or declare one cursor for each shard key.',
      );
    }
    const reason = 'its query runs first, and the home shard keeps the rows';
    return { kind: 'declare', shards: needed.shards, reason, ...cut };
  };
}
