import type { ShardMap, ShardName } from '@pgyard/shard-map';
import type { Fence } from '../../cluster/map/fence';
import type { Lease } from '../../cluster/nodes/lease';
import type { Shard } from '../../cluster/nodes/shard';
import { serverError } from '../../driver/server-error';
import type { Job } from '../../session/job';
import type { Session } from '../../session/session';

// What keeps a transaction right when a cutover falls in the middle of it. One that has joined the source holds the
// cutover off, so all of this is about those that have not.

/** Gives a new job's request the filter that it needs, if a move is under way or was during its transaction. */
export function applyMove({ transaction }: Session, { basis, plan, route, request, statement }: Job): void {
  const move = basis?.map.document.move;
  if (!basis || !(move ?? transaction?.withUnownedRows ?? request.ownedOnly)) return;
  if (plan.kind === 'ddl') basis.checkDdl(plan);
  const withUnownedRows = transaction ? (transaction.withUnownedRows ??= new Set()) : new Set<ShardName>();
  if (move && move.cargo.kind !== 'references') withUnownedRows.add(move.from).add(move.to);
  const shards = plan.kind === 'single' ? [plan.shard] : 'shards' in plan ? plan.shards : [];
  if (statement.references.targets.length > 0 && shards.some((shard) => withUnownedRows.has(shard)))
    basis.checkUpserts(statement.parsed?.tree);
  request.ownedOnly = basis.filterFor(plan, route, withUnownedRows);
}

/** The source, if the transaction must join it before it sends anything for this job to `shard`. */
export function sourceToJoinFirst(session: Session, job: Job, shard: Shard, fence: Fence): ShardName | undefined {
  const move = job.basis?.map.document.move;
  if (move?.phase !== 'copy' || move.from === shard.name) return undefined;
  // A snapshot of the target from before the cutover lacks rows that are its own afterwards.
  return move.to === shard.name && keepsSnapshot(session, fence) ? move.from : undefined;
}

/** Before a transaction's connection carries a statement from a newer map than the one that it began under. */
export async function followMap(session: Session, map: ShardMap, { connection, shard }: Lease): Promise<void> {
  const { mapLock } = connection;
  if (!mapLock) return;
  if ((map.document.arrivals?.[shard.name] ?? 0) > mapLock.checkedFor) {
    // Parsing a table's name also makes the server drop its cached guards, which a prepared statement would not.
    const sql = `select pg_catalog.current_setting('transaction_isolation') from pgyard.fence`;
    if (!(await connection.rows(sql))[0]?.[0]?.startsWith('read')) {
      const message = `could not serialize access: rows have moved to shard "${shard.name}" since this transaction began`;
      throw serverError('40001', message, 'Run the transaction again.');
    }
  }
  mapLock.checkedFor = map.version;
}

function keepsSnapshot({ transaction, leases }: Session, fence: Fence): boolean {
  const level = transaction?.modes.isolation ?? leases.settings.values.get('default_transaction_isolation');
  if (!level) return fence.keepsSnapshot;
  return level.startsWith('repeatable') || level === 'serializable';
}
