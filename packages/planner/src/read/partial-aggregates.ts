import type { FuncCall, Node } from 'libpg-query';
import { fill } from '../sql/fragments';
import { dottedName } from '../sql/names';
import { builtInType, callBuiltIn, cast, nameList, operate } from '../sql/tree';
import type { Gathered } from './gathered';

const [INT8, FLOAT8, INTERVAL, NUMERIC] = [20, 701, 1186, 1700];

const SELF_COMBINING = new Set(['min', 'max', 'bool_and', 'bool_or', 'every', 'bit_and', 'bit_or', 'bit_xor']);

const SPREADS: ReadonlyMap<string, { readonly sample: boolean; readonly root: boolean }> = new Map([
  ['var_pop', { sample: false, root: false }],
  ['var_samp', { sample: true, root: false }],
  ['variance', { sample: true, root: false }],
  ['stddev_pop', { sample: false, root: true }],
  ['stddev_samp', { sample: true, root: true }],
  ['stddev', { sample: true, root: true }],
]);

/**
 * Adds what the shards must send for a built-in aggregate, and gives the expression that combines it. The arithmetic
 * is the server's own for integers and numerics, so that every digit is the same.
 */
export function combineAggregate(
  call: FuncCall,
  gathered: Gathered,
  identity: (node: Node) => string,
): Node | undefined {
  const { name } = dottedName(call.funcname);
  const [value] = call.args ?? [];
  const partial = (aggregate: string, argument: Node | undefined): number => {
    const node = { FuncCall: { ...call, funcname: nameList('pg_catalog', aggregate), args: argument && [argument] } };
    return gathered.add(node, identity(node));
  };
  const total = (index: number): Node => callBuiltIn('sum', gathered.column(index));

  if (name === 'count') return totalCount(total(partial(name, value)));
  if (!value || 'NamedArgExpr' in value) return undefined;
  if (SELF_COMBINING.has(name)) return callBuiltIn(name, gathered.column(partial(name, value)));
  if (name === 'sum') return gathered.castLike(total(partial(name, value)), partial(name, value));

  const spread = SPREADS.get(name);
  if ((name !== 'avg' && !spread) || 'A_Const' in value) return undefined;
  const sum = partial('sum', value);
  const count = total(partial('count', value));
  // The server averages reals in double precision but sums them in single; its float variance is another algorithm.
  const exact = spread ? [INT8, NUMERIC] : [INT8, NUMERIC, FLOAT8, INTERVAL];
  gathered.requiredTypes.set(
    sum,
    exact.filter((type) => gathered.requiredTypes.get(sum)?.includes(type) ?? true),
  );
  if (!spread) return operate(total(sum), '/', count);

  const numeric = cast(value, builtInType('numeric'));
  const squares = total(partial('sum', operate(numeric, '*', numeric)));
  const variance = fill(
    `CASE WHEN $1 > ${spread.sample ? 1 : 0} THEN
       CASE WHEN $1 * $3 - $2 * $2 <= 0 THEN 0 ELSE ($1 * $3 - $2 * $2) / ($1 * ${spread.sample ? '($1 - 1)' : '$1'}) END
     END`,
    count,
    total(sum),
    squares,
  );
  // The root has the scale of the variance. Twice as many digits on the way make rounding twice harmless.
  const scale = 'COALESCE(pg_catalog.scale($1), 0)';
  const root = `pg_catalog.round(pg_catalog.sqrt(pg_catalog.round($1, 2 * ${scale} + 60)), ${scale})`;
  return spread.root ? fill(root, variance) : variance;
}

export function totalCount(sumOfCounts: Node): Node {
  return fill('CAST(COALESCE($1, 0) AS pg_catalog.int8)', sumOfCounts);
}
