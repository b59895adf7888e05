import type { AdminConnection } from '@pgyard/connection';
import type { OutcomeOf } from '@pgyard/router/internal';
import type { ShardMap } from '@pgyard/shard-map';
import { crossingObstacle, unenforceableConstraints, type ForeignKey } from '@pgyard/shard-map/internal';

import { tableSql } from '../table-name';
import type { Proposal } from './check-keys';
import { isSharded } from './choice';
import { labelOf } from './read-model';

/** What would not work as on one server under this map, each with its way out. */
export async function findWarnings(
  db: AdminConnection,
  outcomeOf: OutcomeOf,
  proposal: Proposal,
  map: ShardMap,
  keys: readonly ForeignKey[],
): Promise<string[]> {
  const constraints = await db.transaction(() => unenforceableConstraints(db, map));
  const isAlone = [...proposal.choices.values()].filter(isSharded).length === 1 && proposal.choices.size > 1;
  return [
    ...(isAlone
      ? [`no other table belongs to "${proposal.tenant.table.label}". Check that it is the tenant table.`]
      : []),
    ...keys.filter(({ kind }) => kind === 'crossing').flatMap((key) => crossingProblem(key, proposal) ?? []),
    ...constraints
      .filter(({ kind }) => kind !== 'foreign-key')
      .map(({ problem, wayOut }) => `${problem} The way out: ${wayOut}`),
    ...(await refusedWrites(outcomeOf, proposal)),
  ];
}

function crossingProblem(key: ForeignKey, { model, canCross }: Proposal): string | undefined {
  const [child, parent] = [labelOf(key.child), labelOf(key.parent)];
  const subject = `the foreign key "${key.name}" from "${child}" to "${parent}" crosses shards`;
  const dropped = "drop the key before you add a shard, which an ORM's drift check will see";
  if (!canCross) return `${subject}, which needs a superuser. The way out: run plan and init as one, or ${dropped}.`;
  const secured = [child, parent].find((label) => model.tables.get(label)?.hasRowSecurity);
  if (secured !== undefined) {
    const problem = `so roles that the row security of "${secured}" applies to cannot write it`;
    return `${subject}, ${problem}. The way out: write as a role with BYPASSRLS, or ${dropped}.`;
  }
  const obstacle = crossingObstacle(key);
  return obstacle && `${subject}, and pgyard cannot enforce it: ${obstacle}. The way out: ${dropped}.`;
}

async function refusedWrites(outcomeOf: OutcomeOf, { model }: Proposal): Promise<string[]> {
  const warnings: string[] = [];
  for (const table of model.tables.values()) {
    const outcome = await outcomeOf(`INSERT INTO ${tableSql(table)} DEFAULT VALUES`);
    if (outcome.kind !== 'refused' || outcome.error.code !== 'PGYARD_TRIGGER_REACH') continue;
    const { message, hint } = outcome.error;
    warnings.push(`writes to "${table.label}" would be refused: ${message} The way out: ${hint}`);
  }
  return warnings;
}
