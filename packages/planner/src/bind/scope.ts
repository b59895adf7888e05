import type { ColumnRef } from 'libpg-query';
import { strings } from '../sql/names';
import type { Cte, NamedTerm, Query, Reference, Source, Term } from './bound';

/** What names can mean at one place in a statement. */
export interface Scope {
  readonly query: Query;
  readonly items: readonly RangeItem[];
  readonly ctes: readonly Cte[];
  readonly parent: Scope | undefined;
}

export interface RangeItem {
  readonly name: string | undefined;
  readonly source: Source;
  readonly columns: readonly NamedTerm[];
  /** False for the sides of a join, whose columns need the table's name; the join itself offers them without. */
  readonly unqualified: boolean;
}

export const SYSTEM_COLUMNS: ReadonlySet<string> = new Set(['ctid', 'xmin', 'xmax', 'cmin', 'cmax', 'tableoid']);

let lastTermId = 0;

export function newTerm(traits: Partial<Term> = {}): Term {
  return { origins: [], ...traits, uses: 0, id: ++lastTermId };
}

export function use(term: Term): void {
  term.uses += 1;
  term.parts?.forEach(use);
}

export function findCte(name: string, scope: Scope | undefined): Cte | undefined {
  return scope && (scope.ctes.find((cte) => cte.node.ctename === name) ?? findCte(name, scope.parent));
}

export function hasInputColumn(name: string, scope: Scope): boolean {
  const has = ({ source, columns }: RangeItem): boolean =>
    columns.some((column) => column.name === name) ||
    (SYSTEM_COLUMNS.has(name) && source.kind === 'relation' && source.relation?.kind !== 'view');
  return scope.items.some((item) => item.unqualified && has(item));
}

/** Finds what a name means, and notes that the columns behind it are used. */
export function resolve(node: ColumnRef, scope: Scope): Reference {
  const names = strings(node.fields);
  const star = names.length < (node.fields?.length ?? 0);
  if (star && names.length === 0) {
    return starOf(
      scope.items.filter((item) => item.unqualified),
      scope.query,
    );
  }
  const name = star ? undefined : names.pop();
  if (name !== undefined && names.length === 0) return resolveAlone(name, scope);

  const found = findItem(names.at(-1), names.at(-2), scope);
  if (!found) return { kind: 'unknown', query: scope.query };
  const { item, query } = found;
  if (item.source.kind === 'relation' && findItem(names.at(-1), undefined, scope)?.item !== item) {
    item.source.irreplaceable = 'only its schema tells it from another FROM item of the same name';
  }
  if (name === undefined) return starOf([item], query);
  const term = columnOf(item, name);
  if (term) return { kind: 'column', term, query };
  if (!item.source.open && !SYSTEM_COLUMNS.has(name)) {
    // `t.f` can be the call f(t), even of an aggregate.
    useRow(item);
    query.aggregates.push({ ColumnRef: node });
  }
  query.unsure = true;
  return { kind: 'unknown', query };
}

export function useRow(item: Pick<RangeItem, 'source' | 'columns'>): void {
  for (const { term } of item.columns) use(term);
  if (item.source.kind === 'relation') item.source.wholeRow = true;
}

function starOf(items: readonly RangeItem[], query: Query): Reference {
  const columns = items.flatMap((item) => item.columns);
  for (const { term } of columns) use(term);
  return { kind: 'star', columns, open: items.some((item) => item.source.open), query };
}

function resolveAlone(name: string, scope: Scope): Reference {
  // Levels with a FROM item whose columns we cannot list: the name may be one of those.
  const maybe: Query[] = [];
  let found: Reference | undefined;
  for (let level: Scope | undefined = scope; level && !found; level = level.parent) {
    const term = level.items.flatMap((item) => (item.unqualified ? (columnOf(item, name) ?? []) : []))[0];
    if (term) found = { kind: 'column', term, query: level.query };
    else if (SYSTEM_COLUMNS.has(name) && level.items.some((item) => item.source.kind === 'relation')) {
      level.query.unsure = true;
      found = { kind: 'unknown', query: level.query };
    } else if (level.items.some((item) => item.source.open)) maybe.push(level.query);
  }
  const row = found ? undefined : findItem(name, undefined, scope);
  if (row) {
    useRow(row.item);
    found = { kind: 'row', source: row.item.source, query: row.query };
  }
  if (found && maybe.length === 0) return found;

  const candidates = new Set([...maybe, found?.query ?? maybe[0] ?? scope.query]);
  let outermost = scope.query;
  for (let level: Scope | undefined = scope; level; level = level.parent) {
    if (!candidates.has(level.query)) continue;
    level.query.unsure = true;
    outermost = level.query;
  }
  return { kind: 'unknown', query: outermost };
}

function columnOf(item: RangeItem, name: string): Term | undefined {
  const term = item.columns.find((column) => column.name === name)?.term;
  if (term) use(term);
  else if (item.source.kind === 'relation' && SYSTEM_COLUMNS.has(name)) {
    item.source.usesSystemColumn = true;
    item.source.irreplaceable = `it uses the system column ${name}`;
  }
  return term;
}

export function findItem(
  name: string | undefined,
  schema: string | undefined,
  scope: Scope | undefined,
): { item: RangeItem; query: Query } | undefined {
  if (!scope) return undefined;
  const item = scope.items.find(
    ({ name: itemName, source }) =>
      itemName === name &&
      (schema === undefined ||
        (source.kind === 'relation' && !source.range.alias && source.relation?.schema === schema)),
  );
  return item ? { item, query: scope.query } : findItem(name, schema, scope.parent);
}
