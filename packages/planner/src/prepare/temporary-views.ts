import type { Node } from 'libpg-query';
import { bind } from '../bind/bind';
import type { Bound, RelationSource } from '../bind/bound';
import { withinStack } from '../bind/too-complex';
import type { PlanContext } from '../placement/plan-context';
import { survey } from '../prune/survey';
import { deparse } from '../sql/deparse';
import { strings } from '../sql/names';
import { InvalidSql, unsupported } from '../sql/refusals';
import { queriesIn, rewrite, subquery, visit } from '../sql/tree';

/**
 * Only the home shard has a temporary view, so one over sharded tables is written out as a subquery. Gives the
 * statement like that, or undefined if it uses none.
 */
export function withoutTemporaryViews(tree: Node, context: PlanContext): string | undefined {
  const [query] = queriesIn(tree);
  const bound = query && withinStack(() => bind(query, context));
  const views = bound ? survey(bound, query).relations.filter((source) => isWrittenOut(bound, source)) : [];
  if (!bound || views.length === 0) return undefined;
  const target = views.find((source) => [...bound.queries.values()].some((level) => level.target === source));
  if (target) throw cannotWriteOut(target, 'is the target of this write', 'write to the table itself.');
  const sql = deparse(withinStack(() => writtenOut(tree, bound)));
  if (sql !== undefined) return sql;
  throw cannotWriteOut(views[0] as RelationSource, 'cannot be written out here', 'use a view that is not temporary.');
}

function isWrittenOut(bound: Bound, { relation, view }: RelationSource): boolean {
  return relation?.persistence === 'temporary' && view !== undefined && survey(bound, view.body).scans.length > 0;
}

function writtenOut<T>(tree: T, bound: Bound): T {
  return rewrite(tree, (node) => {
    const source = 'RangeVar' in node ? bound.sources.get(node.RangeVar) : undefined;
    if (source?.kind !== 'relation' || source.relation?.persistence !== 'temporary') return undefined;
    const { range, relation, view } = source;
    if (relation.view && !view)
      throw new InvalidSql('42P17', `infinite recursion detected in rules for relation "${relation.name}"`);
    if (!view || !isWrittenOut(bound, source)) return undefined;
    const body = writtenOut({ SelectStmt: qualified(view.select, bound) }, bound);
    return subquery(
      body,
      range.alias?.aliasname ?? relation.name,
      range.alias?.colnames && strings(range.alias.colnames),
    );
  });
}

/** The server prints temporary and system tables without their schema, and a CTE around the view could hide them. */
function qualified<T>(definition: T, bound: Bound): T {
  visit(definition, (node) => {
    const source = 'RangeVar' in node ? bound.sources.get(node.RangeVar) : undefined;
    if (source?.kind === 'relation' && source.relation) source.range.schemaname ??= source.relation.schema;
  });
  return definition;
}

function cannotWriteOut({ range }: RelationSource, why: string, hint: string): Error {
  return unsupported(
    `the temporary view "${range.relname}" is only on the home shard, uses sharded tables, and ${why}.`,
    hint,
  );
}
