import type { ShardMap } from '@pgyard/shard-map';
import type { InsertStmt, Node } from 'libpg-query';
import { bind } from '../bind/bind';
import {
  innerQuery,
  leavesOf,
  termOf,
  type Bound,
  type Query,
  type RelationSource,
  type Scan,
  type Term,
} from '../bind/bound';
import { constrain, type Constraints } from '../prune/constrain';
import { equalTerms, type Fact, type KeySet } from '../prune/facts';
import type { Relation } from '../schema/schema';
import { dottedName, relationName, strings } from '../sql/names';
import { isStar, listItems, resTargets, unwrap, withoutCasts } from '../sql/tree';
import { anchorsOf, type Anchor } from './anchors';
import type { Origin, TracedStatement, TriggerValues } from './trigger-values';
import { choicesOf, UNKNOWN } from './variables';

/** Asks whether a value, in this column of this anchor, leads only to rows of the trigger's shard. */
interface Question {
  readonly anchor: Anchor;
  readonly position: number;
}

interface Reading {
  readonly statement: TracedStatement;
  readonly bound: Bound;
  readonly needed: Constraints['needed'];
  /** The tables and subqueries whose proofs are under way. None of them can vouch for another. */
  readonly open: readonly (Scan | Query)[];
}

/** Each gives some of the values of its arguments. */
const CHOOSERS = ['min', 'max', 'any_value', 'array_agg', 'array_append', 'array_cat', 'unnest'];
const MAX_STEPS = 50_000;

/** Proves that the rows which a trigger's statement needs are on the shard where the trigger fires. */
export class OwnRows {
  private readonly readings = new Map<TracedStatement, Reading>();
  private readonly assumed: string[] = [];
  private steps = 0;

  /** With `isTrusting`, a value that only the server will know counts as the trigger's own. */
  constructor(
    private readonly table: Relation,
    private readonly values: TriggerValues,
    private readonly map: ShardMap,
    readonly isTrusting: boolean,
  ) {}

  read(statement: TracedStatement): Reading {
    const known = this.readings.get(statement);
    if (known) return known;
    const bound = bind(statement.tree, statement.body.context);
    const reading = { statement, bound, needed: constrain(bound).needed, open: [] };
    this.readings.set(statement, reading);
    return reading;
  }

  isHere(source: RelationSource, reading: Reading): boolean {
    const { scan, range } = source;
    if (!scan || reading.open.includes(scan)) return false;
    if (reading.statement.body.isTransitionTable(relationName(range))) return true;
    return this.confines(reading.needed.get(source) ?? [], scan, { ...reading, open: [...reading.open, scan] });
  }

  /** Whether all the rows that an INSERT gives belong on this shard. */
  insertsHere({ body, branches: [rows] }: Query, table: Relation, reading: Reading): boolean {
    const { cols } = body as InsertStmt;
    const names = (cols ? resTargets(cols) : table.columns).map(({ name }) => name);
    const isGiven = (anchor: Anchor): boolean =>
      anchor.columns.every((name, position) =>
        rows && !hasUnknownPositions(rows) && names.includes(name)
          ? this.output(rows, names.indexOf(name), { anchor, position }, reading)
          : this.isTrusting,
      );
    return anchorsOf(table, this.map).some((anchor) => anchor.places && isGiven(anchor));
  }

  private confines(facts: readonly Fact[], scan: Scan, reading: Reading): boolean {
    const plain = facts.filter(({ kind }) => kind !== 'either');
    const isGiven = (anchor: Anchor): boolean =>
      anchor.columns.every((name, position) => this.term(scan.terms.get(name), plain, { anchor, position }, reading));
    return (
      anchorsOf(scan.relation, this.map).some(isGiven) ||
      facts.some(
        (fact) =>
          fact.kind === 'either' && fact.branches.every((one) => this.confines([...plain, ...one], scan, reading)),
      )
    );
  }

  private term(term: Term | undefined, facts: readonly Fact[], question: Question, reading: Reading): boolean {
    if (!term || ++this.steps > MAX_STEPS) return false;
    const equals = equalTerms([term], facts);
    const holdsIt = (source: RelationSource): boolean => {
      const { scan } = source;
      const names = [...(scan?.terms ?? [])].flatMap(([name, one]) => (equals.has(one) ? [name] : []));
      return !!scan && names.some((name) => this.column(scan.relation, name, question)) && this.isHere(source, reading);
    };
    const tables = [...reading.bound.sources.values()].filter((source) => source.kind === 'relation');
    // A key keeps its origin where facts do not reach, as through RETURNING or a CTE that is read twice.
    const isOwnKey = (scan: Scan): boolean =>
      this.column(scan.relation, scan.placement.key, question) &&
      tables.some((source) => source.scan === scan && this.isHere(source, reading));
    return (
      facts.some(
        (fact) => fact.kind === 'within' && equals.has(fact.term) && this.keys(fact.keys, question, reading),
      ) ||
      tables.some(holdsIt) ||
      [...equals].some(({ origins }) => origins.length > 0 && origins.every(isOwnKey)) ||
      this.subqueryColumn(equals, question, reading)
    );
  }

  /** Facts do not pass through a set operation, so this asks of each of its sides. */
  private subqueryColumn(terms: ReadonlySet<Term>, question: Question, reading: Reading): boolean {
    const sources = [...reading.bound.queries.values()].flatMap(({ from }) => from.flatMap(leavesOf));
    return sources.some((source) => {
      const query = source.kind === 'cte' && !source.cte.recursive ? source.cte.query : innerQuery(source);
      if (!query || reading.open.includes(query) || hasUnknownPositions(query)) return false;
      const within = { ...reading, open: [...reading.open, query] };
      return source.columns.some(({ term }, at) => terms.has(term) && this.output(query, at, question, within));
    });
  }

  /** For a column of a row that is on this shard. */
  private column(table: Relation, name: string, { anchor, position }: Question, isChecked = true): boolean {
    return anchorsOf(table, this.map).some(
      ({ kind, columns, isWeak, places }) =>
        kind === anchor.kind && columns[position] === name && !(isWeak && anchor.isWeak) && (isChecked || places),
    );
  }

  private keys(keys: KeySet, question: Question, reading: Reading): boolean {
    return (keys.kind === 'value' || keys.kind === 'array') && this.value(keys.node, question, reading);
  }

  /** An array counts as its elements. */
  private value(expression: Node, question: Question, reading: Reading): boolean {
    return choicesOf(withoutCasts(expression))
      .map(withoutCasts)
      .every((node) => {
        const all = (nodes: readonly Node[] = []): boolean => nodes.every((one) => this.value(one, question, reading));
        if ('ParamRef' in node) return this.parameter(node.ParamRef.number ?? 0, question);
        if ('A_Const' in node) return node.A_Const.isnull === true;
        if ('A_ArrayExpr' in node) return all(node.A_ArrayExpr.elements);
        if ('MinMaxExpr' in node) return all(node.MinMaxExpr.args);
        if ('FuncCall' in node && this.isChooser(node.FuncCall.funcname, reading) && all(node.FuncCall.args))
          return true;
        const query = reading.bound.queries.get(unwrap(unwrap(node, 'SubLink')?.subselect, 'SelectStmt') ?? {});
        if (query && this.output(query, 0, question, reading)) return true;
        const level = 'ColumnRef' in node ? reading.bound.references.get(node.ColumnRef)?.query : undefined;
        if (level && this.term(termOf(reading.bound, node), reading.needed.get(level) ?? [], question, reading))
          return true;
        return this.isTrusting && !('A_Expr' in node);
      });
  }

  private isChooser(funcname: readonly Node[] | undefined, { bound }: Reading): boolean {
    const called = dottedName(funcname);
    return CHOOSERS.includes(called.name) && bound.context.schema.routines(called).every(({ builtIn }) => builtIn);
  }

  private output(query: Query, column: number | string, question: Question, reading: Reading): boolean {
    const at = typeof column === 'number' ? column : query.outputs.findIndex(({ name }) => name === column);
    const output = query.outputs[at];
    if (!output) return false;
    if (query.kind === 'set') return query.branches.every((branch) => this.output(branch, at, question, reading));
    if (query.kind === 'values')
      return valueRows(query).every((row) => !row.some(isStar) && this.value(row[at] ?? UNKNOWN, question, reading));
    if (query.kind === 'insert' || query.kind === 'write') return this.returned(query, at, question, reading);
    if (output.expression) return this.value(output.expression, question, reading);
    return this.term(output.term, reading.needed.get(query) ?? [], question, reading);
  }

  /** A row that has been written is on this shard. */
  private returned({ body, from, outputs }: Query, at: number, question: Question, { bound }: Reading): boolean {
    const table = bound.context.schema.relation(relationName((body as { relation?: object }).relation ?? {}));
    const { expression, name } = outputs[at] ?? {};
    const column = expression ? strings(unwrap(expression, 'ColumnRef')?.fields).at(-1) : name;
    return from.length <= 1 && from[0]?.kind !== 'join' && !!table && !!column && this.column(table, column, question);
  }

  /** A variable starts as NULL, so what assigns to it may rely on its earlier values. */
  private parameter(number: number, question: Question): boolean {
    const claim = JSON.stringify([number, question]);
    if (this.assumed.includes(claim)) return true;
    if (++this.steps > MAX_STEPS) return false;
    this.assumed.push(claim);
    const holds = this.values.originsOf(number).every((origin) => this.origin(origin, question));
    this.assumed.pop();
    return holds;
  }

  private origin(origin: Origin, question: Question): boolean {
    if (origin.kind === 'unknown') return this.isTrusting;
    if (origin.kind === 'field') return this.column(this.table, origin.name, question, origin.isChecked);
    const reading = this.read(origin.statement);
    if (origin.kind === 'expression') return this.value(origin.node, question, reading);
    return this.isTrusting || this.output(reading.bound.root, origin.column, question, reading);
  }
}

function valueRows({ select }: Query): Node[][] {
  return (select.valuesLists ?? []).map(listItems);
}

function hasUnknownPositions(query: Query): boolean {
  return query.open || valueRows(query).flat().some(isStar) || query.branches.some(hasUnknownPositions);
}
