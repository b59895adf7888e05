import type { ShardMap, ShardName } from '@pgyard/shard-map';
import { moveUnderWay } from '@pgyard/shard-map/internal';
import type { Node } from 'libpg-query';
import { LRUCache } from 'lru-cache';
import type { Route } from '../analyse/route';
import { placementOf } from '../placement/placement';
import type { DdlPlan } from '../plan/ddl-plan';
import type { Plan } from '../plan/plan';
import type { Schema } from '../schema/schema';
import { relationName } from '../sql/names';
import { walk } from '../sql/walk';
import { hideUnownedRows } from './hide-unowned-rows';
import { linksOf } from '../placement/links';

/** SQL as it must be sent to a shard during a move, so that it meets only the rows which that shard owns. */
export type OwnedOnly = (text: string, shard: ShardName) => string;

const MAX_TEXTS = 16;

/** The map that a statement was planned on, and what follows from that during a move. */
export class MapBasis {
  private filtered: LRUCache<string, string> | undefined;

  constructor(
    readonly map: ShardMap,
    private readonly schema: Schema,
    /** It uses tables of the home shard and no others, so no move concerns it. */
    readonly staysHome: boolean,
  ) {}

  /** What to make of the plan's SQL where there may be unowned rows. Undefined if it can match none. */
  filterFor(plan: Plan, route: Route, withUnownedRows: ReadonlySet<ShardName>): OwnedOnly | undefined {
    if (plan.kind === 'ddl') return undefined;
    // Its own conditions leave only keys that the shard owns. The SELECT of an INSERT is a statement of its own.
    const isKeyed =
      plan.kind === 'write'
        ? plan.write.kind === 'values' || plan.write.kind === 'select'
        : plan.kind === 'single' && route.key === undefined && route.shard === undefined;
    return isKeyed ? undefined : (text, shard) => (withUnownedRows.has(shard) ? this.hide(text, shard) : text);
  }

  /** Refuses DDL that the rows or the schema being copied would miss. */
  checkDdl({ way, names, tree }: DdlPlan): void {
    const { move } = this.map.document;
    if (move?.phase !== 'copy' || (way !== 'mirror' && way !== 'stepwise') || 'VacuumStmt' in tree) return;
    const kind = move.cargo.kind === 'references' ? 'reference' : 'sharded';
    // By name alone. What this lets through, such as a change to one partition, makes the mover undo its batch.
    const moving = this.map.tables.find(
      (table) =>
        table.placement.kind === kind &&
        names.subjects.some(({ schema = table.schema, name }) => schema === table.schema && name === table.name),
    );
    if (moving && (names.reshapes !== 'none' || 'TruncateStmt' in tree)) {
      throw moveUnderWay(`"${moving.name}" cannot be altered or truncated`);
    }
  }

  /**
   * A unique index without the shard key holds unowned rows too, and ON CONFLICT would silently take one for a real row.
   * The mover guards those that are checked across shards.
   */
  checkUpserts(tree: Node | undefined): void {
    walk(tree, {
      InsertStmt: ({ relation, onConflictClause }) => {
        const table = onConflictClause && relation && this.schema.relation(relationName(relation));
        const placement = table && placementOf(table, this.map);
        if (!table || placement?.kind !== 'sharded') return;
        const named = onConflictClause.infer?.indexElems?.flatMap((node) =>
          'IndexElem' in node ? (node.IndexElem.name ?? []) : [],
        );
        const mayArbitrate = (columns: readonly string[]): boolean =>
          !columns.includes(placement.key) &&
          !linksOf(table, this.map).some((link) => link.columns.every((name) => columns.includes(name))) &&
          (named?.every((name) => columns.includes(name)) ?? true);
        const isChecked = (columns: readonly string[]): boolean =>
          table.uniqueIndexes.some(
            ({ claims, keys }) => claims && keys.every((key) => key === null || columns.includes(key)),
          );
        if (!table.uniqueColumns.some((columns) => mayArbitrate(columns) && !isChecked(columns))) return;
        throw moveUnderWay(`ON CONFLICT cannot use a unique index of "${table.name}" that lacks its shard key`);
      },
    });
  }

  private hide(text: string, shard: ShardName): string {
    const key = `${shard} ${text}`;
    this.filtered ??= new LRUCache({ max: MAX_TEXTS });
    const sql = this.filtered.get(key) ?? hideUnownedRows(text, this.schema, this.map, shard);
    this.filtered.set(key, sql);
    return sql;
  }
}
