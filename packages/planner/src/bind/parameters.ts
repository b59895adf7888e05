import type { Node } from 'libpg-query';
import { dottedName } from '../sql/names';
import { visit } from '../sql/tree';
import { castKeyType } from './constant';

/** As one of these, a value that reads as a key may be rounded, padded or cut. */
const ALTERING_TYPES = new Set(['float4', 'float8', 'bpchar', 'char', 'name']);

/**
 * A parameter has the one type that its first use gives it. So in `id = $1 AND code = $1::text`, the value '007' is
 * compared as '7'. This finds the uses whose value may not be the one that was sent.
 */
export function retypedParameters(tree: unknown): Set<Node> {
  const uses = new Map<number, { node: Node; asText: boolean; altering: boolean }[]>();
  visit(tree, (node) => {
    const { arg = node, typeName } = 'TypeCast' in node ? node.TypeCast : {};
    if (!('ParamRef' in arg)) return true;
    const number = arg.ParamRef.number ?? 0;
    const asText = castKeyType(typeName) === 'text' || castKeyType(typeName, 'array') === 'text';
    const use = { node: arg, asText, altering: ALTERING_TYPES.has(dottedName(typeName?.names).name) };
    if (!uses.get(number)?.push(use)) uses.set(number, [use]);
    return false;
  });
  return new Set(
    [...uses.values()].flatMap((all) => {
      const doubtful = all.some(({ altering }) => altering) ? all : all.filter(({ asText }) => asText);
      return all.every(({ asText }) => asText) ? [] : doubtful.map(({ node }) => node);
    }),
  );
}
