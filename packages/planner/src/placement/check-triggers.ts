import { YardError } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import type { Relation } from '../schema/schema';
import type { QualifiedName } from '../sql/names';
import type { Usage } from './usage';

export function checkRules(table: Relation, map: ShardMap): void {
  const elsewhere = table.ruleTables.find(({ schema = '', name }) => map.placementOf(schema, name).kind !== 'home');
  if (!elsewhere) return;
  throw new YardError(
    'PGYARD_TRIGGER_REACH',
    `a rule on "${table.name}" uses "${elsewhere.name}", and would act on one shard's rows of it only.`,
    'write the rule as a trigger, or as a statement of its own.',
  );
}

/** Refuses functions that are called for a table's rows, and would look on their shard for rows that are not there. */
export function checkCalls(
  table: string,
  isSharded: boolean,
  calls: readonly QualifiedName[],
  usageOf: () => Usage,
): void {
  for (const call of calls) {
    const usage = usageOf().call(call);
    const [other] = isSharded ? usage.homeTables : usage.shardedTables;
    if (other === undefined) continue;
    throw new YardError(
      'PGYARD_TRIGGER_REACH',
      `${call.name}(), which is called for the rows of "${table}", may use "${other}", ${
        isSharded ? 'which is only on the home shard' : "and would see only the home shard's rows of it"
      }.`,
      `shard both tables by the same key or make one a reference table. If it does no harm, declare functions: { ${call.name}: 'local' }.`,
    );
  }
}
