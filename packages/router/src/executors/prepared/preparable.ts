import { dottedName, walk, type Effects, type Statement } from '@pgyard/planner';
import type { TypeName } from 'libpg-query';
import pg from 'pg';

const RELATIVE_TIMES = /\b(now|today|tomorrow|yesterday)\b/i;

/**
 * The server does not parse a prepared statement again when the time moves on, a label of an enum or a field is renamed, or
 * a domain gets another default. A statement whose constants or writes could depend on that is sent as text.
 */
export function isPreparable({ parsed }: Statement, effects: Effects): boolean {
  const constants: string[] = [];
  const types: (TypeName | undefined)[] = [];
  walk(parsed?.tree, {
    A_Const: ({ sval }) => sval && constants.push(sval.sval ?? ''),
    TypeCast: ({ typeName }) => types.push(typeName),
    ColumnDef: ({ typeName }) => types.push(typeName),
  });
  if (constants.some((text) => RELATIVE_TIMES.test(text))) return false;
  const usesOwnTypes = effects.usesOwnTypes || !types.every(isBuiltIn);
  return !usesOwnTypes || (constants.length === 0 && !effects.writes);
}

function isBuiltIn(type: TypeName | undefined): boolean {
  const { schema, name } = dottedName(type?.names);
  return schema === undefined ? name.toUpperCase() in pg.types.builtins : schema === 'pg_catalog';
}
