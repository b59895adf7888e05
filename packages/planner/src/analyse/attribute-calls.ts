import type { Relation } from '../schema/schema';
import type { QualifiedName } from '../sql/names';
import type { References } from '../sql/references';

/** `t.total` calls `total(t)` if the table has no such column but there is such a function. */
export function attributeCalls(relation: Relation, { fields }: References): QualifiedName[] {
  return relation.rowFunctions.filter((name) => fields.has(name)).map((name) => ({ name }));
}
