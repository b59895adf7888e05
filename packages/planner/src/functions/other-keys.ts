import type { Node } from 'libpg-query';
import { bind } from '../bind/bind';
import { innerQuery, termOf, type Bound, type Scan, type Source, type Term } from '../bind/bound';
import { linksOf } from '../placement/links';
import { ancestryOf } from '../placement/parents';
import { placementOf } from '../placement/placement';
import type { PlanContext } from '../placement/plan-context';
import { keySpaceOf } from '../placement/usage';
import type { Relation } from '../schema/schema';
import { dottedName } from '../sql/names';
import { referencesOf } from '../sql/references';
import { contains, isSameTree, listItems, parameter, queriesIn, unwrap, withoutCasts } from '../sql/tree';
import { walk } from '../sql/walk';
import type { BodyStatement } from './body-walk';
import { EITHER, isUnknown, theOnly, UNKNOWN } from './inline';

/** In a trigger's statements, parameter n stands for the nth column of NEW and OLD. */
export function fieldsOf({ columns }: Relation): (name: string) => Node {
  return (name) => {
    const at = columns.findIndex((column) => column.name === name);
    return at < 0 ? UNKNOWN : parameter(at + 1);
  };
}

/**
 * A sharded table whose rows this statement, in a trigger on `table`, updates or deletes although nothing ties them to
 * the trigger's row. A new row needs no such check, since its table's guard rejects it on the wrong shard.
 */
export function changedElsewhere({ tree, context }: BodyStatement, table: Relation): Relation | undefined {
  const { targets, relations, cteNames, currentOf } = referencesOf(tree);
  if (queriesIn(tree)[0] !== tree || targets.length === 0 || currentOf !== undefined) return undefined;
  const bound = bind(tree, context);
  const ties = new Ties(bound, tree, table, context);
  // A transition table holds rows of this shard.
  const hasTransitionTable = relations.some((name) => !context.schema.relation(name) && !cteNames.has(name.name));
  const scans = [...bound.queries.values()].flatMap(({ target }) => scansBehind(target));
  return scans.find((scan) => !(ties.byKey(scan) ?? (hasTransitionTable || ties.byId(scan))))?.relation;
}

function scansBehind(source: Source | undefined): Scan[] {
  const base = source && innerQuery(source)?.from[0];
  return base ? scansBehind(base) : source?.kind === 'relation' && source.scan ? [source.scan] : [];
}

/** Judges a statement's equalities. A value that only the server knows is taken to belong to the row's own key. */
class Ties {
  private readonly equalities: { readonly term: Term; readonly value: Node }[] = [];

  constructor(
    private readonly bound: Bound,
    tree: Node,
    private readonly table: Relation,
    private readonly context: PlanContext,
  ) {
    walk(tree, {
      A_Expr: ({ kind, name, lexpr, rexpr }) => {
        if (dottedName(name).name !== '=' || kind === 'AEXPR_DISTINCT' || kind === 'AEXPR_NULLIF') return;
        const elements =
          kind === 'AEXPR_OP_ANY' && rexpr ? unwrap(withoutCasts(rexpr), 'A_ArrayExpr')?.elements : undefined;
        for (const right of elements ?? (kind === 'AEXPR_IN' ? listItems(rexpr) : [rexpr])) this.equate(lexpr, right);
      },
      SubLink: ({ testexpr }) => this.equate(testexpr, undefined),
    });
  }

  /** Undefined if its key is compared with no value. */
  byKey(scan: Scan): boolean | undefined {
    const values = this.equalities.filter(({ term }) => term.origins.includes(scan)).map(({ value }) => value);
    return values.length > 0 ? values.every((value) => this.isOwnKey(value, scan)) : undefined;
  }

  /** Whether the statement starts from the row's key, or from an id in a table of the same tenant. */
  byId(target: Scan): boolean {
    const { map } = this.context;
    return this.bound.scans.some((scan) => {
      if (!this.isPlacedAlike(scan) || !this.isPlacedAlike(target)) return false;
      const ids = [...scan.terms].filter(([name]) => !this.crosses(scan.relation, name, this.table));
      const isTenant = this.sharesTenant(scan) || pointsTo(linksOf(scan.relation, map), this.table);
      const isTied = ([name, term]: [string, Term]): boolean =>
        this.equalities.some((one) => one.term === term && this.namesRow(one.value, scan, name, isTenant));
      return (scan !== target && this.byKey(scan) === true) || ids.some(isTied);
    });
  }

  private equate(left: Node | undefined, right: Node | undefined): void {
    if (left && right && 'RowExpr' in left && 'RowExpr' in right)
      return left.RowExpr.args?.forEach((one, at) => this.equate(one, right.RowExpr.args?.[at]));
    const [ours, theirs] = [left, right].map((node) => node && termOf(this.bound, withoutCasts(node)));
    if (ours && right && !theirs) this.equalities.push({ term: ours, value: simplified(right) });
    if (theirs && left && !ours) this.equalities.push({ term: theirs, value: simplified(left) });
  }

  private isOwnKey(value: Node, scan: Scan): boolean {
    if (isUnknown(value)) return !isSameTree(value, EITHER);
    const field = this.fieldOf(value);
    if (field === undefined || !this.isPlacedAlike(scan)) return false;
    const placement = placementOf(this.table, this.context.map);
    if (placement.kind !== 'sharded' || field === placement.key) return true;
    if (this.isLink(field, scan)) return true;
    // A table that lives with its parent may keep a copy of the key.
    return placement.parent !== undefined && !this.crosses(this.table, field, scan.relation);
  }

  private namesRow(value: Node, scan: Scan, column: string, isTenant: boolean): boolean {
    const field = this.fieldOf(value);
    if (field === undefined) return isUnknown(value) && isId(scan.relation, column);
    if (this.isKey(field) && !this.mayHoldOwnKey(scan, column)) return false;
    if (this.isLink(field, scan)) return true;
    if (this.crosses(this.table, field, scan.relation)) return false;
    return isTenant && (isId(scan.relation, column) || isId(this.table, field));
  }

  private isKey(field: string): boolean {
    const placement = placementOf(this.table, this.context.map);
    return placement.kind === 'sharded' && placement.key === field;
  }

  /** In any other column, a key may stand in rows of every shard. */
  private mayHoldOwnKey({ relation, placement }: Scan, column: string): boolean {
    const isLinked = linksOf(relation, this.context.map).some(({ columns }) => columns.includes(column));
    return isLinked || column === placement.key || placement.parent !== undefined;
  }

  private isLink(field: string, { relation }: Scan): boolean {
    const links = linksOf(this.table, this.context.map).filter(({ columns }) => columns.includes(field));
    return links.length > 0 && (pointsTo(links, relation) || !this.crosses(this.table, field, relation));
  }

  private crosses(child: Relation, column: string, parent: Relation): boolean {
    const keys = child.foreignKeys.filter(({ isRelaxed, columns }) => isRelaxed && columns.includes(column));
    return pointsTo(keys, parent);
  }

  /** Both keys have one name, or one of the tables has no key of its own, or the row's key points to the other. */
  private sharesTenant({ relation, placement }: Scan): boolean {
    const own = placementOf(this.table, this.context.map);
    if (own.kind !== 'sharded' || own.key === placement.key || own.parent || placement.parent) return true;
    return pointsTo(this.table.foreignKeys, relation) || pointsTo(relation.foreignKeys, this.table);
  }

  private isPlacedAlike({ relation }: Scan): boolean {
    const { schema, map } = this.context;
    const [ours, theirs] = [this.table, relation].map((one) => keySpaceOf(one, map) ?? ancestryOf(one, schema, map));
    return ours?.type === theirs?.type && ours?.placement.distribution === theirs?.placement.distribution;
  }

  private fieldOf(value: Node): string | undefined {
    return 'ParamRef' in value ? this.table.columns[(value.ParamRef.number ?? 0) - 1]?.name : undefined;
  }
}

function simplified(node: Node): Node {
  const bare = withoutCasts(node);
  if ('A_ArrayExpr' in bare && contains(bare, 'ParamRef')) return theOnly(bare.A_ArrayExpr.elements ?? []);
  const only = theOnly([bare]);
  return only === bare ? only : simplified(only);
}

function isId({ uniqueIndexes, foreignKeys }: Relation, column: string): boolean {
  return [...uniqueIndexes, ...foreignKeys].some(({ columns }) => columns.includes(column)) || column === 'id';
}

function pointsTo(keys: Relation['foreignKeys'], table: Relation): boolean {
  return keys.some(({ parent }) =>
    [table, ...table.ancestors].some((t) => t.schema === parent.schema && t.name === parent.name),
  );
}
