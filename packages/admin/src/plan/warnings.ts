import type { AdminConnection } from '@pgyard/connection';
import type { OutcomeOf } from '@pgyard/router/internal';
import type { ShardMap } from '@pgyard/shard-map';
import { crossingObstacle, unenforceableConstraints, type ForeignKey } from '@pgyard/shard-map/internal';

import { formatTableName, tableSql, type TableName } from '../table-name';
import type { Proposal } from './check-keys';
import { isSharded } from './choice';
import { labelOf } from './read-model';

const MATERIALIZED_SQL = `
  WITH RECURSIVE readers(oid) AS (
    SELECT unnest($1::text[])::regclass::oid
    UNION SELECT ev_class FROM readers JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = readers.oid
      JOIN pg_rewrite r ON classid = 'pg_rewrite'::regclass AND objid = r.oid AND ev_type = '1')
  SELECT nspname AS schema, relname AS name FROM readers JOIN pg_class USING (oid) JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind = 'm' ORDER BY 1, 2`;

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
    ...writtenCopies(proposal),
    ...pinnedRows(proposal),
    ...(await staleViews(db, map)),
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
  // Cascades lead from several tables to one trigger.
  const warnings = new Map<string, string>();
  for (const table of model.tables.values()) {
    // The planner takes a MERGE to fire the triggers of every event.
    const outcome = await outcomeOf(
      `MERGE INTO ${tableSql(table)} t USING (SELECT) s ON false WHEN MATCHED THEN DELETE`,
    );
    if (outcome.kind !== 'refused' || outcome.error.code !== 'PGYARD_TRIGGER_REACH') continue;
    const { message, hint } = outcome.error;
    warnings.set(message, `writes to "${table.label}" would be refused: ${message} The way out: ${hint}`);
  }
  return [...warnings.values()];
}

function writtenCopies({ model, choices }: Proposal): string[] {
  const isCopied = (label: string): boolean => choices.get(label)?.kind === 'reference';
  return [...model.tables.values()].flatMap(({ label, writes }) =>
    (isCopied(label) ? [] : writes.filter(isCopied)).map(
      (copied) =>
        `writes to "${label}" would be refused where its trigger changes the reference table "${copied}". The way out: make that change in a statement of its own.`,
    ),
  );
}

/** ON DELETE SET NULL takes a row, and those that live with it, to the home shard. */
function pinnedRows({ model, choices }: Proposal): string[] {
  return [...model.tables.values()].flatMap(({ label, pinsRows, isInherited }) => {
    if (!pinsRows && !isInherited) return [];
    for (let choice = choices.get(label); isSharded(choice);) {
      const { link } = choice;
      if (link?.onDelete === 'set null') {
        const why = isInherited ? 'other tables inherit from it' : 'it has rules, or triggers on INSERT or DELETE';
        return `deleting a row of "${link.parent}" would be refused where rows of "${label}" must then go to the home shard, since ${why}. The way out: delete those rows first, or leave "${link.child}" and its children unlisted.`;
      }
      choice = choice.kind === 'parent' ? choices.get(choice.parent) : undefined;
    }
    return [];
  });
}

async function staleViews(db: AdminConnection, map: ShardMap): Promise<string[]> {
  const sharded = map.tables.filter(({ placement }) => placement.kind === 'sharded').map(tableSql);
  const views = await db.transaction(() => db.rows<TableName>(MATERIALIZED_SQL, [sharded]));
  return views.map(
    (view) =>
      `the materialized view "${formatTableName(view)}" reads a sharded table, so only a refresh through the pool gets every shard's rows. The first one makes the view anew (docs/schema-changes.md#materialized-views).`,
  );
}
