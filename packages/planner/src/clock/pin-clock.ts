import type { Node, TypeName } from 'libpg-query';
import { outputName } from '../bind/output-name';
import type { Schema } from '../schema/schema';
import { dottedName } from '../sql/names';
import { builtInType, cast, integer, NULL, rewrite } from '../sql/tree';

export type Moment = 'transactionTime' | 'statementTime';

const CALLS: ReadonlyMap<string, Moment> = new Map([
  ['now', 'transactionTime'],
  ['transaction_timestamp', 'transactionTime'],
  ['statement_timestamp', 'statementTime'],
]);

const KEYWORDS: ReadonlyMap<string, string> = new Map([
  ['SVFOP_CURRENT_DATE', 'date'],
  ['SVFOP_CURRENT_TIME', 'timetz'],
  ['SVFOP_CURRENT_TIMESTAMP', 'timestamptz'],
  ['SVFOP_LOCALTIME', 'time'],
  ['SVFOP_LOCALTIMESTAMP', 'timestamp'],
]);

/** The words by which a function's body may ask for the time. */
export const CLOCK_WORDS = [
  ...CALLS.keys(),
  ...[...KEYWORDS.keys()].map((op) => op.slice('SVFOP_'.length).toLowerCase()),
];

/** The moments that a tree asks for. */
export function momentsIn(tree: unknown, schema: Schema): Set<Moment> {
  const moments = new Set<Moment>();
  pinClock(tree, schema, (moment) => (moments.add(moment), NULL));
  return moments;
}

/** Puts given values in place of `now()` and its kin, so that every shard uses one reading of one clock. */
export function pinClock<T>(tree: T, schema: Schema, valueOf: (moment: Moment) => Node): T {
  const reading = (moment: Moment): Node => cast(valueOf(moment), builtInType('timestamptz'));
  const nowAs = (type: TypeName): Node => cast(reading('transactionTime'), type);

  const replace = (node: Node): Node | undefined => {
    if ('ResTarget' in node && node.ResTarget.name === undefined) {
      const val = rewrite(node.ResTarget.val, replace);
      const [before, after] = [node.ResTarget.val, val].map((value) => outputName(value, () => undefined));
      return { ResTarget: { val, name: before === after ? undefined : before } };
    }
    if ('SQLValueFunction' in node) {
      const { op = '', typmod = 0 } = node.SQLValueFunction;
      const type = KEYWORDS.get(op.replace(/_N$/, ''));
      if (!type) return undefined;
      return nowAs({ ...builtInType(type), typmods: op.endsWith('_N') ? [integer(typmod)] : undefined });
    }
    if ('TypeCast' in node) {
      const { arg, typeName = {} } = node.TypeCast;
      const isNow = arg && 'A_Const' in arg && arg.A_Const.sval?.sval?.toLowerCase() === 'now';
      const isTime = !typeName.arrayBounds && [...KEYWORDS.values()].includes(dottedName(typeName.names).name);
      return isNow && isTime ? nowAs(typeName) : undefined;
    }
    if (!('FuncCall' in node) || node.FuncCall.args) return undefined;
    const name = dottedName(node.FuncCall.funcname);
    const moment = CALLS.get(name.name);
    return moment && schema.routines(name).every(({ builtIn }) => builtIn) ? reading(moment) : undefined;
  };
  return rewrite(tree, replace);
}
