import type { InsertStmt, Node } from 'libpg-query';
import type { RelayedTable } from '../analyse/effects';
import { placementOf } from '../placement/placement';
import type { Usage } from '../placement/usage';
import type { Relation, Trigger } from '../schema/schema';
import { relationName } from '../sql/names';
import { referencesOf, relationsReadBy } from '../sql/references';
import { isStar, listItems, resTargets, unwrap } from '../sql/tree';
import type { BodyStatement } from './body-walk';

/** With these a function could tell that its row has not been stored yet. */
const ASKS_FOR_OUTCOME = ['found', 'row_count', 'currval', 'lastval'];

/** Why a use of an unlisted table cannot be put off until the statement has ended. */
export interface Obstacle {
  readonly table: string;
  readonly why: string;
  /** What else would serve: copying a table that is only read, or a declaration that the outcome is not needed. */
  readonly remedy?: 'reference' | 'declare' | undefined;
}

/** The unlisted tables that a sharded table's trigger adds rows to, if that is all it does with any. */
export function homeInserts(
  statements: readonly BodyStatement[],
  trigger: Trigger,
  isDeclared: boolean,
  usageOf: () => Usage,
): RelayedTable[] | Obstacle {
  const found: RelayedTable[] = [];
  for (const { tree, context } of statements) {
    const { schema, map } = context;
    const insert = unwrap(tree, 'InsertStmt');
    const table = insert && schema.relation(relationName(insert.relation ?? {}));
    const isHome = table?.kind === 'table' && placementOf(table, map).kind === 'home';
    const references = referencesOf(tree);
    const relations = [...relationsReadBy(tree), ...references.targets.slice(isHome ? 1 : 0)];
    const [other] = usageOf().references({ ...references, relations, functions: [] }, undefined, schema).homeTables;
    if (other !== undefined) {
      const isWritten = statements.some((one) => referencesOf(one.tree).targets.some(({ name }) => name === other));
      return {
        table: other,
        why: 'it does more with it than a plain INSERT',
        remedy: isWritten ? undefined : 'reference',
      };
    }
    if (!isHome || !insert) continue;
    const why = obstacleTo(insert, table, trigger, usageOf);
    if (why) return { table: table.name, why };
    const outcome = isDeclared ? undefined : needsOutcome(statements);
    if (outcome) return { table: table.name, why: outcome, remedy: 'declare' };
    found.push({
      ...{ schema: table.schema, name: table.name, ids: idsLeftOut(insert, table) },
      generated: table.columns.filter(({ generated }) => generated).map(({ name }) => name),
    });
  }
  return found;
}

function obstacleTo(insert: InsertStmt, table: Relation, trigger: Trigger, usageOf: () => Usage): string | undefined {
  if (!trigger.isRow) return 'it would add its rows once on each shard, as a statement-level trigger';
  if (
    insert.returningClause ||
    insert.onConflictClause ||
    insert.withClause?.ctes?.some((cte) => referencesOf(cte).targets.length)
  )
    return 'its INSERT has RETURNING, ON CONFLICT or a write in WITH';
  if (table.hasRules || table.hasStatementTriggers) return 'that table has rules or statement-level triggers';
  if (table.persistence === 'temporary' || table.ancestors.length > 0)
    return 'that table is temporary or part of another';
  if (table.impliedCalls.some((name) => usageOf().call(name).homeTables.length > 0))
    return 'a default or check of that table reads unlisted tables';
  return undefined;
}

function needsOutcome(statements: readonly BodyStatement[]): string | undefined {
  if (statements.some(({ program }) => program.catches.length > 0))
    return 'it could not catch the errors of that INSERT';
  const word = ASKS_FOR_OUTCOME.find((one) => statements.some(({ routine }) => routine.body?.names.includes(one)));
  return word && `it may ask for the outcome of that INSERT, by ${word}`;
}

function idsLeftOut({ cols, selectStmt }: InsertStmt, table: Relation): string[] {
  const rows = unwrap(selectStmt, 'SelectStmt')?.valuesLists?.map(listItems);
  const listed = (cols ? resTargets(cols) : table.columns).map(({ name }) => name);
  const isLeftOut = (name: string): boolean => {
    const place = listed.indexOf(name);
    const lacksIt = (row: Node[]): unknown => (row[place] ? unwrap(row[place], 'SetToDefault') : !row.some(isStar));
    return !selectStmt || place < 0 || rows?.every(lacksIt) === true;
  };
  return table.columns.filter(({ name, sequences }) => sequences?.length && isLeftOut(name)).map(({ name }) => name);
}
