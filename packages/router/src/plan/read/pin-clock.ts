import type { Node, TypeName } from 'libpg-query';
import { dottedName } from '../../sql/names';
import { builtInType, cast, integer, parameter, rewrite } from '../../sql/tree';
import type { Schema } from '../../schema/schema';
import { outputName } from '../bind/output-name';
import { ExtraParameter } from './read-plan';

const CALLS: ReadonlyMap<string, number> = new Map([
  ['now', ExtraParameter.transactionTime],
  ['transaction_timestamp', ExtraParameter.transactionTime],
  ['statement_timestamp', ExtraParameter.statementTime],
]);

const KEYWORDS: ReadonlyMap<string, string> = new Map([
  ['SVFOP_CURRENT_DATE', 'date'],
  ['SVFOP_CURRENT_TIME', 'timetz'],
  ['SVFOP_CURRENT_TIMESTAMP', 'timestamptz'],
  ['SVFOP_LOCALTIME', 'time'],
  ['SVFOP_LOCALTIMESTAMP', 'timestamp'],
]);

/** Puts parameters in place of `now()` and its kin, so that every shard uses one reading of one clock. */
export function pinClock<T>(tree: T, schema: Schema, parameters: number): T {
  const reading = (extra: number): Node => cast(parameter(parameters + extra), builtInType('timestamptz'));
  const nowAs = (type: TypeName): Node => cast(reading(ExtraParameter.transactionTime), type);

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
    const extra = CALLS.get(name.name);
    return extra && schema.routines(name).every(({ builtIn }) => builtIn) ? reading(extra) : undefined;
  };
  return rewrite(tree, replace);
}
