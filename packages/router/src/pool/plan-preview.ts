import { YardError } from '@pgyard/errors';
import {
  loadParser,
  prepareSharded,
  StatementCache,
  type Plan,
  type Prepared,
  type QualifiedName,
  type Relation,
  type SchemaSnapshot,
  type Statement,
} from '@pgyard/planner';
import type { ShardMap } from '@pgyard/shard-map';
import type { ForeignKey } from '@pgyard/shard-map/internal';
import { SchemaCache, type CatalogQuery } from '../cluster/schema/schema-cache';
import { asInstalled } from './as-installed';

/** Where a statement would go. `other` is one that uses none of the application's tables, or is no query. */
export type Outcome =
  | { readonly kind: 'one' | 'by-id' | 'unreadable' | 'other' }
  | { readonly kind: 'several'; readonly reason: string }
  | { readonly kind: 'refused'; readonly error: YardError };

export type OutcomeOf = (text: string) => Promise<Outcome>;

type TableName = Required<QualifiedName>;
type UsedTable = TableName & { readonly isWritten: boolean };

const BEST_FIRST: readonly Outcome['kind'][] = ['one', 'by-id', 'several', 'refused', 'unreadable'];
const MAX_PARAMETERS = 65_535;
/** Between them they are a key of each type, and an array of one such key. */
const STAND_INS = ['1', '00000000-0000-4000-8000-000000000001', new Date(0)].flatMap((value) => [value, [value]]);

/** Plans statements against one database's schema, under a map that no cluster has yet. It runs none of them. */
export class PlanPreview {
  private readonly statements = new StatementCache();
  private readonly schema: SchemaCache;

  private constructor(
    private readonly query: CatalogQuery,
    private readonly searchPath: readonly string[],
  ) {
    this.schema = new SchemaCache(query);
  }

  static async open(query: CatalogQuery, searchPath: readonly string[]): Promise<PlanPreview> {
    await loadParser();
    return new PlanPreview(query, searchPath);
  }

  /** Gives a function that says where a text would go. `keys` are the database's foreign keys under that map. */
  under(map: ShardMap, keys: readonly ForeignKey[]): OutcomeOf {
    const installed = new PlanPreview(asInstalled(this.query, map, keys), this.searchPath);
    return (text) => installed.outcomeOf(text, map);
  }

  /** For each table, the others that its triggers, defaults and checks may use. */
  async tablesUsedByRows(tables: readonly TableName[]): Promise<UsedTable[][]> {
    const snapshot = await this.schema.load([...new Set(tables.map(({ name }) => name))], this.searchPath);
    return tables.map((name) => snapshot.relations(name).flatMap((table) => tablesUsed(table, snapshot)));
  }

  /** The values of parameters are not known, so all of them are taken to name the same key. */
  private async outcomeOf(text: string, map: ShardMap): Promise<Outcome> {
    const statement = this.statements.get(text);
    if (statement.action.kind === 'unparsed') return { kind: 'unreadable' };
    if (!['query', 'copy', 'call'].includes(statement.action.kind)) return { kind: 'other' };
    const snapshot = await this.schema.load(statement.names, this.searchPath);
    try {
      const options = { functions: new Map(), scatter: true, keySpaces: () => [] };
      const prepared = prepareSharded(statement, snapshot, withUniqueColumns(map, snapshot), options);
      if (prepared.effects.incomplete) return { kind: 'unreadable' };
      return usesOwnObjects(statement, snapshot) ? bestOutcome(prepared, statement) : { kind: 'other' };
    } catch (error) {
      return failure(error);
    }
  }
}

function bestOutcome(prepared: Prepared, { references, route }: Statement): Outcome {
  if (route instanceof Error) return failure(route);
  const count = Math.min(references.parameters, MAX_PARAMETERS);
  let best: Outcome = { kind: 'unreadable' };
  for (const value of count === 0 ? [null] : STAND_INS) {
    let outcome: Outcome;
    try {
      outcome = outcomeOfPlan(prepared.plan(Array<unknown>(count).fill(value), route));
    } catch (error) {
      outcome = failure(error);
    }
    if (BEST_FIRST.indexOf(outcome.kind) < BEST_FIRST.indexOf(best.kind)) best = outcome;
    if (best.kind === 'one') break;
  }
  return best;
}

function outcomeOfPlan(plan: Plan): Outcome {
  if (plan.kind === 'by-id') return { kind: 'by-id' };
  // Its row's key comes from a default or an expression, so any shard may turn out to be the one.
  const isOneRow = plan.kind === 'write' && plan.write.kind === 'values' && plan.write.rows.length === 1;
  const isWide = 'shards' in plan && plan.shards.length > 1 && !isOneRow;
  return isWide ? { kind: 'several', reason: plan.reason } : { kind: 'one' };
}

/** The planner's other errors are those that a server would give for the same SQL. */
function failure(error: unknown): Outcome {
  return error instanceof YardError ? { kind: 'refused', error } : { kind: 'unreadable' };
}

function usesOwnObjects({ references }: Statement, schema: SchemaSnapshot): boolean {
  const isOwn = (table?: Relation): boolean => table?.system === false && table.schema !== 'pgyard';
  return (
    references.relations.some((name) => isOwn(schema.relation(name))) ||
    references.functions.some((name) => schema.routines(name).some((one) => one.body && one.schema !== 'pgyard'))
  );
}

/** A cluster builds claims for these columns, and then plans for them as it does for those under `assumeUnique`. */
function withUniqueColumns(map: ShardMap, schema: SchemaSnapshot): ShardMap {
  const tables = map.tables.map((entry) => {
    const { placement } = entry;
    if (placement.kind !== 'sharded') return entry;
    const indexes = schema.relations(entry).flatMap(({ uniqueIndexes }) => uniqueIndexes);
    const columns = indexes.flatMap(({ keys }) => (keys.length === 1 ? (keys[0] ?? []) : []));
    return { ...entry, assumeUnique: columns.filter((column) => column !== placement.key) };
  });
  return map.next({ tables });
}

function tablesUsed(table: Relation, schema: SchemaSnapshot): UsedTable[] {
  const names = new Set([...table.triggers, ...table.impliedCalls].map(({ name }) => name));
  const written = new Set<string>();
  for (const name of names) {
    for (const { body } of schema.routines({ name })) {
      for (const used of body?.names ?? []) names.add(used);
      for (const target of body?.targets ?? []) written.add(target);
    }
  }
  return [...names]
    .flatMap((name) => schema.relations({ name }))
    .filter((other) => other.kind === 'table' && !other.system && other !== table)
    .map(({ schema: inSchema, name }) => ({ schema: inSchema, name, isWritten: written.has(name) }));
}
