import type { Node } from 'libpg-query';
import { outputIndexOf, type Bound, type Query } from '../bind/bound';
import type { StagedWrite } from '../plan/write-plan';
import { survey } from '../prune/survey';
import { expressionOf } from '../sql/fragments';
import { quoteIdentifier } from '../sql/names';
import { referencesOf } from '../sql/references';
import { conjuncts, resTargets, rewrite, select, subquery, target, unwrap, unwrapAll } from '../sql/tree';
import { joinedBatch, placeOutputs, testedBatch, type Batch } from './ctid-batch';
import { ExposedRows, isTable, usesSystemColumn, withoutStars, type Table } from './exposed-rows';
import { withoutOwnReturned } from './returned-system-columns';
import { aliasOf, ctidSql, hasIdSql, lastName, rowId, rowIdSql } from './row-id';
import { stage, type Input } from './stage';

const TRUE: Node = { A_Const: { boolval: { boolval: true } } };

/**
 * For `WHERE ctid IN (SELECT ctid FROM the same table …)` and its other spellings. A ctid means another row on each
 * shard, so the two sides are compared by row id. Undefined if system columns are used in any other way.
 */
export function stageCtids(bound: Bound, tree: Node): StagedWrite | undefined {
  const { target: table, where, from } = bound.root;
  if (!isTable(table)) return undefined;
  const conditions = conjuncts(where);
  const batches = [
    ...conditions.flatMap((condition) => testedBatch(condition, table, bound) ?? []),
    ...from.flatMap((source) => joinedBatch(source, conditions, table, bound) ?? []),
  ];
  for (const batch of batches) {
    const input = idsOf(batch.level, table, bound);
    if (!input) continue;
    const withIds = (part: Node): Node | undefined =>
      unwrap(part, 'SelectStmt') === batch.level.body ? input.node : undefined;
    const item = batch.item ? rewrite(batch.item, withIds) : subquery(input.node, 'pgyard_ids');
    // A row id has the tableoid in it.
    const tests = batch.conditions.map((_, at) => (at === 0 ? testOf(batch, table, item) : TRUE));
    const write = rewrite(tree, (part) => tests[batch.conditions.indexOf(part)] ?? withIds(part));
    const rest = rewrite(withoutOwnReturned(write, table), (part) => (tests.includes(part) ? TRUE : undefined));
    if (usesSystemColumn(rest)) continue;
    return { ...stage(write, [input], referencesOf(tree).parameters + 1), namesRows: true };
  }
  return undefined;
}

function testOf({ joinedAs }: Batch, table: Table, item: Node): Node {
  if (joinedAs) return expressionOf(hasIdSql(table, `${quoteIdentifier(joinedAs)}.pgyard_id`)) as Node;
  const alias = aliasOf(table.range);
  const test = expressionOf(
    `(${quoteIdentifier(alias)}.ctid, ${rowIdSql(alias, table.scan !== undefined)})
      IN (SELECT ${ctidSql('pgyard_id')}, pgyard_id FROM (SELECT) pgyard_ids)`,
  ) as Node;
  return rewrite(test, (node) => ('RangeSubselect' in node ? item : undefined));
}

/** The subquery with row ids in the place of its ctids, if those are the table's. */
function idsOf(level: Query, table: Table, bound: Bound): Input | undefined {
  const { select: inner, outputs } = level;
  const [source] = level.from;
  const places = placeOutputs(level);
  const list = resTargets(withoutStars(bound, level, inner.targetList));
  const others = list.filter((_, at) => !places[at]);
  if (!isTable(source) || source.relation !== table.relation || !isPlain(level, places, bound)) return undefined;
  if (places.indexOf('ctid') !== places.lastIndexOf('ctid')) return undefined;
  const { outerReferences, outerCtes } = survey(bound, { SelectStmt: inner });
  if (outerReferences.length + outerCtes.length > 0 || usesSystemColumn([inner.whereClause, others])) return undefined;
  // A plain column can be given its collation back. A domain would come back as its base type.
  const columns = outputs.flatMap(({ term }, at) => (places[at] ? [] : [term?.column]));
  if (columns.some((column) => !column || column.typeOid !== column.baseTypeOid)) return undefined;
  // A locking read exposes the ids by itself.
  const exposed = inner.lockingClause ? undefined : new ExposedRows(bound, level, [source]);
  const id = target(exposed?.id(source) ?? rowId(source), 'pgyard_id');
  const ids = { ...inner, targetList: [id, ...others.map((ResTarget): Node => ({ ResTarget }))] };
  return {
    node: { SelectStmt: select({}) },
    query: { SelectStmt: exposed?.rewritten(ids) ?? ids },
    isAtHome: false,
    collations: [undefined, ...columns.map((column) => column?.collationSql)],
  };
}

/** Ids are text, and do not sort as ctids do. Outputs lose their positions, and those that ids replace their aliases. */
function isPlain({ select: inner }: Query, places: readonly (string | undefined)[], bound: Bound): boolean {
  const namesOutput = (node: Node): boolean => {
    const at = outputIndexOf(bound, node) ?? -1;
    return 'A_Const' in node || (places[at] !== undefined && lastName(node) !== places[at]);
  };
  const byOutput = unwrapAll(inner.sortClause, 'SortBy').some(({ node }) => node && namesOutput(node));
  return !inner.groupClause && !inner.distinctClause && !byOutput;
}
