import { YardError } from '@pgyard/errors';
import type { Relation } from '../schema/schema';
import type { Usage } from './usage';

/** A trigger runs on the shard of its row. Refuses a write whose triggers would look there for rows that are not. */
export function checkTriggers(table: Relation, isSharded: boolean, usageOf: () => Usage): void {
  for (const trigger of table.triggers) {
    const usage = usageOf().call(trigger);
    const [other] = isSharded ? usage.homeTables : usage.shardedTables;
    if (other === undefined) continue;
    throw new YardError(
      'PGYARD_TRIGGER_REACH',
      `the trigger function ${trigger.name}() of "${table.name}" may use "${other}", ${
        isSharded ? 'which is only on the home shard' : "and would see only the home shard's rows of it"
      }.`,
      `shard both tables by the same key, or if it does no harm declare functions: { ${trigger.name}: 'local' }.`,
    );
  }
}
