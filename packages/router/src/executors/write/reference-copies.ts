import { YardError } from '@pgyard/errors';
import type { ReferenceWrite, Relation } from '@pgyard/planner';
import { installTriggers, REFERENCE_MODE } from '@pgyard/shard-map/internal';
import pg from 'pg';
import { queryable } from '../../cluster/nodes/control';
import type { Lease } from '../../cluster/nodes/lease';
import { onEach } from '../../cluster/nodes/on-each';
import { awaitReferenceCommits } from '../../commit/reference-lock';
import type { TextRows } from '../../driver/connection';
import { serverError } from '../../driver/server-error';
import type { Attempt } from '../attempt/attempt';
import { statementsFor, type Change, type RepeatedChange } from './reference-statements';
import { changedUnderway } from './write-run';

const setMode = (mode: string): string => `select pg_catalog.set_config('${REFERENCE_MODE}', '${mode}', true)`;

/**
 * Runs `work` on the home shard while triggers record the rows that it changes in reference tables, then changes the
 * same rows on every other shard. The copies are so identical whatever defaults, functions and triggers did.
 */
export async function withReferenceCopies<T>(
  attempt: Attempt,
  { tables }: ReferenceWrite,
  work: () => Promise<T>,
): Promise<T> {
  const { topology } = attempt;
  const everyLease = (): Promise<Lease[]> => attempt.leaseAll([...topology.shards.keys()]);
  // A shard that turned the write away later would find it half done.
  if (topology.map?.document.move) await everyLease();
  const home = await attempt.lease(attempt.home);
  if (tables.some(({ hasPlacementTrigger }) => !hasPlacementTrigger))
    await installMissingTriggers(attempt, await everyLease());
  await home.connection.rows(setMode('capture'));
  const result = await work();
  const rows = await home.connection.rows(`${setMode('')}; select * from pgyard.take_changes()`);
  if (rows.length === 0 || topology.shards.size === 1) return result;

  const repeats = statementsFor(await changesIn(attempt, rows, tables));
  if (attempt.session.transaction) attempt.session.transaction.mustBeAwaited = true;
  const others = (await everyLease()).filter((lease) => lease !== home);
  await onEach(others, (lease) => repeat(lease, repeats, attempt.session.options.nodeWaitMs));
  return result;
}

async function repeat(lease: Lease, repeats: readonly RepeatedChange[], nodeWaitMs: number): Promise<void> {
  const { connection, shard } = lease;
  // The home shard has judged when each must hold. Here one statement may have become several.
  const deferred = deferrableIn(repeats);
  const defer = deferred && `set constraints ${deferred} deferred;`;
  // Whatever the statement saw on the home shard may still be only prepared here.
  await awaitReferenceCommits(lease, nodeWaitMs, `${defer} ${setMode('apply')}`);
  for (const { table, text, values, count } of repeats) {
    const { rowCount } = await connection.run(text, values);
    // A foreign key's action changes rows here by itself, before we come to them.
    if (rowCount === count || table.cascadedInto) continue;
    throw serverError(
      '40001',
      `could not serialize access: the copy of "${table.name}" on shard "${shard.name}" lacks rows that the home shard changed`,
      'Try again. If it keeps failing, the copies differ: "pgyard doctor" says where.',
    );
  }
  await connection.rows(`${deferred && checkIfPossible(deferred)} ${setMode('')}`);
}

function deferrableIn(repeats: readonly RepeatedChange[]): string {
  const names = repeats.flatMap(({ table }) =>
    table.deferrable.map(({ name }) => `${pg.escapeIdentifier(table.schema)}.${pg.escapeIdentifier(name)}`),
  );
  return [...new Set(names)].join(', ');
}

/** A check that is still pending would stop DDL on the table. One that fails is pending on the home shard too. */
function checkIfPossible(constraints: string): string {
  const block = `begin set constraints ${constraints} immediate; exception when unique_violation or exclusion_violation then null; end`;
  return `do ${pg.escapeLiteral(block)};`;
}

/** Reads the rows of `pgyard.take_changes()`. */
async function changesIn({ session }: Attempt, rows: TextRows, known: readonly Relation[]): Promise<Change[]> {
  const find = (among: readonly Relation[], [schema, name]: TextRows[number]): Relation | undefined =>
    among.find((table) => table.schema === schema && table.name === name);
  const unknown = new Set(rows.filter((row) => !find(known, row)).map(([, name]) => name ?? ''));
  const tables = unknown.size === 0 ? known : [...known, ...(await session.schema.relationsNamed([...unknown]))];
  return rows.map((row) => {
    const table = find(tables, row);
    if (!table) throw changedUnderway(`the reference table "${row[1]}"`);
    return { table, before: row[2] ?? undefined, after: row[3] ?? undefined };
  });
}

/** For tables that were made behind pgyard's back. */
async function installMissingTriggers({ session, topology }: Attempt, leases: readonly Lease[]): Promise<void> {
  const { map } = topology;
  if (!map || !session.transaction) return;
  const names = map.tables.filter(({ placement }) => placement.kind === 'reference').map(({ name }) => name);
  session.transaction.changedSchema = true;
  for (const { connection, shard } of leases) {
    const [bare] = await installTriggers(queryable(connection), map, shard.name, names);
    if (bare === undefined) continue;
    throw new YardError(
      'PGYARD_TABLE_UNEQUIPPED',
      `the reference table ${bare} lacks pgyard's trigger on shard ${pg.escapeIdentifier(shard.name)}, and this role may not add it.`,
      'run "pgyard init" again as the owner of the table.',
    );
  }
}
