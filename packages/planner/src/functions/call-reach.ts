import type { ShardName } from '@pgyard/shard-map';
import type { InsertStmt, Node } from 'libpg-query';
import { bind } from '../bind/bind';
import { colocated, termOf, type Bound, type Scan } from '../bind/bound';
import { keyReader } from '../bind/constant';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import { keySpaceOf, type Usage } from '../placement/usage';
import { Footprint } from '../prune/footprint';
import { shardsOf, uniteAll, type ShardsReader } from '../prune/shards-of';
import { asQuery } from '../schema/program';
import type { Relation } from '../schema/schema';
import type { SchemaSnapshot } from '../schema/schema-snapshot';
import { relationName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { contains, isStar, listItems, parameter, queriesIn, resTargets, rewrite, unwrap } from '../sql/tree';
import { walk } from '../sql/walk';
import { BodyWalk, type BodyStatement } from './body-walk';
import { underHandlers } from './handlers';
import { UNKNOWN } from './variables';

/** Where the rows are that a statement's functions use. */
export type CallReach =
  /** Besides these shards, they may use that of a row whose shard key they are given. */
  | { readonly kind: 'keyed'; readonly shards: ShardsReader; readonly context: PlanContext; readonly usesHome: boolean }
  /** Only running them can tell. */
  | { readonly kind: 'unread'; readonly why: string }
  | { readonly kind: 'unkeyed'; readonly why: string };

/** No statement has such a parameter, so pruning reads it as NULL, which needs no shard. Each stands for a row's key. */
const FIRST_ROW_KEY = 100_000;
const WITHOUT_ROWS = ['NotifyStmt', 'VariableSetStmt', 'ConstraintsSetStmt'];

/** Prunes the statements in the functions that a query calls, as if it had sent them itself. */
export function callReachOf(tree: Node, schema: SchemaSnapshot, outer: PlanContext, usageOf: () => Usage): CallReach {
  const isHidden = (name: { schema?: string | undefined; name: string }): boolean => !!usageOf().call(name).hidden;
  // The walk finds out for itself whether those need the home shard.
  const context: PlanContext = {
    ...outer,
    functionHome: (name) => (isHidden(name) ? 'anywhere' : outer.functionHome(name)),
  };
  const inBodies: PlanContext = {
    ...outer,
    functionHome: (name) => (!isHidden(name) && usageOf().call(name).homeForRows ? 'home' : 'anywhere'),
  };
  const reach = new Reach();
  const bodies = new BodyWalk(schema, inBodies, {
    enters: isHidden,
    argumentsIn: (part, within) => {
      const bound = queriesIn(part)[0] === part ? bind(part, within) : undefined;
      return (argument) => reach.handOn(argument, bound);
    },
  });
  const query = asQuery(tree);
  bodies.callsIn(query);
  for (const part of [{ tree: query, context }, ...bodies.statements]) {
    // Views, policies and operators may call functions too.
    const { hidden } = usageOf().references(
      { ...referencesOf(part.tree), functions: [] },
      undefined,
      part.context.schema,
    );
    bodies.unread ??= hidden;
  }
  const caught = underHandlers(bodies.statements);
  for (const statement of bodies.statements) reach.add(statement, caught.has(statement.routine));
  const unread = bodies.unread ?? reach.unread;
  if (unread) return { kind: 'unread', why: unread };
  const why = reach.unkeyed ?? (reach.hasKey ? undefined : reach.unplaced);
  return why
    ? { kind: 'unkeyed', why }
    : { kind: 'keyed', shards: uniteAll(reach.readers), context, usesHome: reach.usesHome };
}

class Reach {
  readonly readers: ShardsReader[] = [];
  hasKey = false;
  usesHome = false;
  unread: string | undefined;
  unkeyed: string | undefined;
  /** A new row whose key is not known. Its table's guard rejects it if the other keys lead to the wrong shard. */
  unplaced: string | undefined;
  private readonly rowKeys: Scan[] = [];

  handOn(argument: Node, bound: Bound | undefined): Node {
    const [first, ...others] = (bound && termOf(bound, argument)?.origins) ?? [];
    if (first && others.every((scan) => colocated(scan, first))) {
      const at = this.rowKeys.findIndex((scan) => colocated(scan, first));
      return parameter(FIRST_ROW_KEY + (at < 0 ? this.rowKeys.push(first) - 1 : at));
    }
    return contains(argument, (node) => bound?.retyped.asAnyKey.has(node) === true) ? UNKNOWN : argument;
  }

  add({ tree: written, routine, context }: BodyStatement, isCaught: boolean): void {
    if (queriesIn(written)[0] !== written) {
      if (!WITHOUT_ROWS.some((kind) => kind in written)) this.unread ??= `${routine.name}() runs a utility statement`;
      return;
    }
    const { schema } = context;
    const { scans } = bind(written, context);
    const tree = this.withRowKeys(written, (key) => scans.every((scan) => colocated(scan, key)));
    const footprint = new Footprint(tree, context);
    const { relations, cteNames } = referencesOf(tree);
    const missing = relations.find((name) => !schema.relation(name) && !cteNames.has(name.name));
    if (missing) this.unread ??= `${routine.name}() uses "${missing.name}", which is not a known table`;
    for (const scan of footprint.bound.scans) {
      this.hasKey = true;
      if (!footprint.constraints.scans.get(scan)?.keys)
        this.unkeyed ??= `${routine.name}() uses the sharded table "${scan.relation.name}" by no key that this call shows`;
    }
    this.readers.push(footprint.shards);
    this.usesHome ||= footprint.whole.home !== undefined;
    const arrive = (node: InsertStmt, isInsert: boolean): void => {
      const table = schema.relation(relationName(node.relation ?? {}));
      if (table?.view) this.unread ??= `${routine.name}() writes through the view "${table.name}"`;
      else if (table && isInsert) this.insert(node, table, routine.name, context, isCaught);
    };
    const change = (node: InsertStmt): void => arrive(node, false);
    walk(written, {
      InsertStmt: (node) => arrive(node, true),
      UpdateStmt: change,
      DeleteStmt: change,
      MergeStmt: change,
    });
  }

  private insert(
    { cols, selectStmt }: InsertStmt,
    table: Relation,
    owner: string,
    { map }: PlanContext,
    isCaught: boolean,
  ): void {
    const placement = placementOf(table, map);
    const home: readonly ShardName[] = [map.home];
    this.usesHome ||= placement.kind !== 'sharded';
    if (placement.kind !== 'sharded') return void this.readers.push(() => home);
    const why = `${owner}() inserts into the sharded table "${table.name}" with no key that this call shows`;
    const keyType = keySpaceOf(table, map)?.type;
    const scan: Scan = { relation: table, placement, keyType, terms: new Map() };
    const place = (cols ? resTargets(cols) : table.columns).findIndex(({ name }) => name === placement.key);
    for (const row of unwrap(selectStmt, 'SelectStmt')?.valuesLists?.map(listItems) ?? [[]]) {
      const given = row.some(isStar) ? undefined : row[place];
      const node = given && this.withRowKeys(given, (key) => colocated(scan, key));
      if (node && keyType && keyReader(node, keyType)) {
        this.hasKey = true;
        this.readers.push(shardsOf(map, scan, { kind: 'value', node }));
      } else if (table.hasPlacementTrigger && !isCaught) this.unplaced ??= why;
      else this.unkeyed ??= why;
    }
  }

  /** A row's key tells the shard only for tables that are placed like its own. */
  private withRowKeys(tree: Node, counts: (key: Scan) => boolean): Node {
    return rewrite(tree, (node) => {
      const key = 'ParamRef' in node ? this.rowKeys[(node.ParamRef.number ?? 0) - FIRST_ROW_KEY] : undefined;
      return key && !counts(key) ? UNKNOWN : undefined;
    });
  }
}
