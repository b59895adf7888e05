import type { Node, ReturningClause } from 'libpg-query';
import { leavesOf, termOf, type Bound, type Term } from '../bind/bound';
import { outputName } from '../bind/output-name';
import { survey } from '../prune/survey';
import { expressionOf } from '../sql/fragments';
import { strings } from '../sql/names';
import { contains, isStar, parameter, resTargets, rewrite, select, subquery, target, unwrap } from '../sql/tree';
import { singleAssignments } from './assignments';
import { withoutStars, type Table } from './exposed-rows';
import { hasSideEffects, NewValues, type Guard } from './new-values';
import { Obstacle } from './obstacle';
import { isOwnReturned } from './returned-system-columns';
import { aliasOf, FOUND, hasIdSql, lastName, onShardsSql } from './row-id';

/** The parts that the statements of a write by row have in common. */
export class ByRowParts {
  readonly values: NewValues;

  constructor(
    readonly bound: Bound,
    readonly table: Table,
    private readonly firstSlot: number,
  ) {
    this.values = new NewValues(bound);
  }

  /** The FROM item with the rows that were read. */
  get found(): Node {
    return subquery({ SelectStmt: select({ targetList: [target(parameter(this.firstSlot))] }) }, FOUND);
  }

  /** Joins them to the table. */
  get isFound(): Node {
    const onShards = this.table.scan ? ` AND ${onShardsSql(this.firstSlot + 1)}` : '';
    return expressionOf(hasIdSql(this.table, `${FOUND}.pgyard_id_1`) + onShards) as Node;
  }

  assignments(list: Node[] | undefined, inRead?: Guard, afterRead?: Guard): Node[] {
    const several = resTargets(list).filter(({ val }) => unwrap(unwrap(val, 'MultiAssignRef')?.source, 'SubLink'));
    if (survey(this.bound, several).volatileCalls.length > 0)
      throw new Obstacle(
        'it sets several columns from a subquery with a volatile function',
        'join to that subquery with LATERAL',
      );
    return singleAssignments(list, true).map((entry) => {
      if (!entry.val || 'MultiAssignRef' in entry.val)
        throw new Obstacle('it sets several columns from table.*', 'name the columns');
      const indirection = entry.indirection?.map((step) => this.subscripts(step, inRead, afterRead));
      return { ResTarget: { ...entry, indirection, val: this.values.value(entry.val, inRead, afterRead) } };
    });
  }

  /** The shard works it out from the changed row, and from the other tables' columns as they were read. */
  returning(clause: ReturningClause | undefined): ReturningClause | undefined {
    if (!clause) return undefined;
    const { bound, table } = this;
    const { outerCtes } = survey(bound, clause);
    if (outerCtes.length > 0)
      throw new Obstacle('its RETURNING reads a query of its WITH', 'join to that query in FROM');
    const spelt = new Map<Node, Term>();
    const others = bound.root.from.flatMap(leavesOf).filter((source) => source !== table);
    const isOthers = (term: Term): boolean =>
      term.parts !== undefined || others.some(({ columns }) => columns.some((one) => one.term === term));
    const own = [
      aliasOf(table.range),
      'old',
      'new',
      ...(clause.options ?? []).map((one) => unwrap(one, 'ReturningOption')?.value),
    ];
    const replace = (node: Node): Node | undefined => {
      if (!('ColumnRef' in node)) return undefined;
      const reference = bound.references.get(node.ColumnRef);
      const term = spelt.get(node) ?? termOf(bound, node);
      if (reference && reference.query !== bound.root) return undefined;
      if (term) return isOthers(term) ? this.values.leaf(node, term) : undefined;
      if (isOwnReturned(node, table)) return undefined;
      if (own.includes(strings(node.ColumnRef.fields).at(lastName(node) ? -2 : -1) ?? lastName(node))) return undefined;
      if (reference?.kind === 'unknown') return this.values.shipped(node);
      throw new Obstacle('its RETURNING has the whole row of another table', 'name the columns');
    };
    const exprs = resTargets(withoutStars(bound, bound.root, clause.exprs, spelt)).map(({ name, val }) => {
      const isNamedInside = contains(val, 'SubLink');
      return target(
        rewrite(val as Node, replace),
        name ?? (isNamedInside ? undefined : (lastName(val) ?? nameOf(val))),
      );
    });
    return { ...clause, exprs };
  }

  /** Whether the read may be run again. */
  isRepeatable(conditions: unknown): boolean {
    return !hasSideEffects(this.bound, [conditions, this.values.read]);
  }

  private subscripts(step: Node, inRead?: Guard, afterRead?: Guard): Node {
    if (!('A_Indices' in step)) return step;
    const [lidx, uidx] = [step.A_Indices.lidx, step.A_Indices.uidx].map(
      (bound) => bound && this.values.value(bound, inRead, afterRead),
    );
    return { A_Indices: { ...step.A_Indices, lidx, uidx } };
  }
}

function nameOf(value: Node | undefined): string | undefined {
  return value && isStar(value) ? undefined : outputName(value, () => undefined);
}
