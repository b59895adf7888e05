import { YardError } from '@pgyard/errors';
import type { Node } from 'libpg-query';
import { treeOf } from '../sql/parse';
import { bareNames, referencesOf } from '../sql/references';
import { readRoutineBody } from './routine-body';
import type { Relation, Routine } from './schema';

/** Everything in the database that bears one name, in any schema. */
export interface NamedObjects {
  readonly name: string;
  readonly fingerprint: string;
  readonly relations: readonly Relation[];
  readonly routines: readonly Routine[];
  readonly operators: readonly Routine[];
  /** The names that their definitions use. */
  readonly uses: readonly string[];
}

interface RelationRow extends Omit<Relation, 'view' | 'policies'> {
  readonly viewSql: string | null;
  readonly securityInvoker: boolean;
  readonly policySql: readonly string[];
}

interface RoutineRow extends Omit<Routine, 'body'> {
  readonly language: string;
  readonly source: string | null;
}

interface ObjectsRow {
  readonly name: string;
  readonly fingerprint: string;
  readonly relations: readonly RelationRow[];
  readonly routines: readonly RoutineRow[];
  readonly operators: readonly RoutineRow[];
}

/** Reads the JSON that `LOOKUP_SQL` returns. */
export function readNamedObjects(json: string): NamedObjects[] {
  return (JSON.parse(json) as ObjectsRow[]).map((row) => {
    const relations = row.relations.map(relationOf);
    const routines = row.routines.map(routineOf);
    const operators = row.operators.map(routineOf);
    const uses = [
      ...bareNames(referencesOf(relations.flatMap(definitionsOf))),
      ...relations.flatMap(({ triggers, impliedCalls, reaches }) =>
        [...triggers, ...impliedCalls, ...reaches].map(({ name }) => name),
      ),
      ...relations.flatMap(({ rowFunctions }) => rowFunctions),
      ...relations.flatMap(
        ({ foreignKeys, placedBy }) => foreignKeys.find(({ name }) => name === placedBy)?.parent.name ?? [],
      ),
      ...[...routines, ...operators].flatMap(({ body }) => body?.names ?? []),
    ];
    return { name: row.name, fingerprint: row.fingerprint, relations, routines, operators, uses: [...new Set(uses)] };
  });
}

/** The queries that the server adds to any statement that uses the relation. */
export function definitionsOf(relation: Relation): Node[] {
  return [...(relation.view ? [relation.view.tree] : []), ...(relation.rowSecurity ? relation.policies : [])];
}

function relationOf({ viewSql, securityInvoker, policySql, ...relation }: RelationRow): Relation {
  const parsed = (sql: string): Node => {
    const tree = treeOf(sql);
    if (tree) return tree;
    throw new YardError(
      'PGYARD_SCHEMA_UNREADABLE',
      `pgyard cannot parse the view definition or a policy of "${relation.schema}"."${relation.name}".`,
      'Simplify the definition, or upgrade pgyard if it uses syntax newer than PostgreSQL 18.',
    );
  };
  return {
    ...relation,
    policies: policySql.map((sql) => parsed(`select ${sql}`)),
    ...(viewSql === null ? {} : { view: { tree: parsed(viewSql), securityInvoker } }),
  };
}

function routineOf({ language, source, ...routine }: RoutineRow): Routine {
  return source === null ? routine : { ...routine, body: readRoutineBody(source, language) };
}
