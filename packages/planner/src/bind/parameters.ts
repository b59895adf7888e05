import type { KeyType } from '@pgyard/shard-map';
import type { Node } from 'libpg-query';
import { dottedName } from '../sql/names';
import { visit } from '../sql/tree';
import { castKeyType, isCastToCitext } from './constant';

/** As one of these, a value that reads as a key may be rounded, padded or cut. */
const ALTERING_TYPES = new Set(['float4', 'float8', 'bpchar', 'char', 'name']);

/** The uses of parameters whose value may not be the one that was sent. */
export interface Retyped {
  readonly asAnyKey: ReadonlySet<Node>;
  /** In `day = $1 AND at = $1`, the first use makes a date of the value, and the second gets its midnight. */
  readonly asTime: ReadonlySet<Node>;
}

interface Use {
  readonly node: Node;
  readonly cast: KeyType | undefined;
  readonly altering: boolean;
}

/**
 * A parameter has the one type that its first use gives it. So in `id = $1 AND code = $1::text`, the value '007' is
 * compared as '7'.
 */
export function retypedParameters(tree: unknown): Retyped {
  const uses = new Map<number, Use[]>();
  visit(tree, (node) => {
    const { arg = node, typeName } = 'TypeCast' in node ? node.TypeCast : {};
    if (!('ParamRef' in arg)) return true;
    const number = arg.ParamRef.number ?? 0;
    const shape = typeName?.arrayBounds ? 'array' : 'scalar';
    const cast = isCastToCitext(typeName, shape) ? 'text' : castKeyType(typeName, shape);
    const use = { node: arg, cast, altering: ALTERING_TYPES.has(dottedName(typeName?.names).name) };
    if (!uses.get(number)?.push(use)) uses.set(number, [use]);
    return false;
  });
  const nodesOf = (doubtful: (all: Use[]) => Use[]): Set<Node> =>
    new Set([...uses.values()].flatMap(doubtful).map(({ node }) => node));
  return { asAnyKey: nodesOf(doubtfulAsAnyKey), asTime: nodesOf(doubtfulAsTime) };
}

function doubtfulAsAnyKey(all: Use[]): Use[] {
  const asText = all.filter(({ cast }) => cast === 'text');
  if (asText.length === all.length) return [];
  return all.some(({ altering }) => altering) ? all : asText;
}

function doubtfulAsTime(all: Use[]): Use[] {
  return all.length === 1 || all.every(({ cast }) => cast !== undefined && cast === all[0]?.cast) ? [] : all;
}
