import type { Column, Relation } from '../schema/schema';
import { expressionOf } from '../sql/fragments';
import { textOf } from '../sql/literal';
import { dottedName } from '../sql/names';
import { referencesOf } from '../sql/references';

/** A default that the router works out itself, since it must be unique across shards or it decides the shard. */
export type RoutedDefault =
  | { readonly kind: 'sequence'; readonly sequence: string }
  | { readonly kind: 'identity' }
  | { readonly kind: 'uuid' }
  | { readonly kind: 'expression'; readonly sql: string };

const RANDOM_UUIDS = ['gen_random_uuid', 'uuidv4', 'uuid_generate_v4'];
const known = new WeakMap<Relation, ReadonlyMap<Column, RoutedDefault>>();

/** `placing` are the columns that decide a row's shard. */
export function routedDefaults(table: Relation, placing: readonly Column[]): ReadonlyMap<Column, RoutedDefault> {
  let defaults = known.get(table);
  if (defaults) return defaults;
  defaults = new Map(
    table.columns.flatMap((column) => {
      const routed = routedDefault(column, placing.includes(column));
      return routed ? [[column, routed] as const] : [];
    }),
  );
  known.set(table, defaults);
  return defaults;
}

function routedDefault(column: Column, isKey: boolean): RoutedDefault | undefined {
  if (column.identity) return { kind: 'identity' };
  const defaultSql = column.defaultSql ?? (isKey ? column.domainDefaultSql : undefined);
  const tree = defaultSql === undefined ? undefined : expressionOf(defaultSql);
  if (defaultSql === undefined || !tree) return undefined;
  const call = 'FuncCall' in tree ? tree.FuncCall : undefined;
  const { name } = dottedName(call?.funcname);
  const [argument] = call?.args ?? [];
  const sequence = name === 'nextval' && argument && 'TypeCast' in argument ? textOf(argument.TypeCast.arg) : undefined;
  if (sequence !== undefined) return { kind: 'sequence', sequence };
  if (isKey && RANDOM_UUIDS.includes(name)) return { kind: 'uuid' };
  const usesSequence = referencesOf(tree).functions.some((called) => called.name === 'nextval');
  return isKey || usesSequence ? { kind: 'expression', sql: defaultSql } : undefined;
}
