import { YardError } from '@pgyard/errors';
import { DECISION_SECRET } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { ClaimContext } from '../claims/claim-check';
import { located, outcomeUnknown } from '../cluster/nodes/failures';
import type { Lease } from '../cluster/nodes/lease';
import { onEach } from '../cluster/nodes/on-each';
import { isConnectionFailure } from '../driver/connection';
import { formatPreparedId, sealedId, type PreparedId } from './prepared-id';
import type { Resolver } from './resolver';

/** What a commit needs beside its own connections. */
export interface CommitContext extends ClaimContext {
  readonly resolver: Resolver;
}

/** A router that freezes between the phases is cut off after this, so that others can roll its work back. */
const COORDINATOR_TIMEOUT = '15s';

// The secret goes in a setting, so that the same call suits a shard whose functions are those of an earlier release.
const DECIDE_SQL = `select pgyard.decide(
    case when pg_catalog.set_config('${DECISION_SECRET}', $2, true) is not null then $1::pg_catalog.uuid end),
  pg_catalog.set_config('idle_in_transaction_session_timeout', '${COORDINATOR_TIMEOUT}', true),
  case pg_catalog.current_setting('synchronous_commit') when 'off' then pg_catalog.set_config('synchronous_commit', 'on', true) end`;

/**
 * The coordinator inserts a row that says "committed", and the other shards prepare. Its plain COMMIT then decides the
 * whole transaction. Whoever finds a prepared transaction later need only look for that row.
 */
export async function commitInTwoPhases(
  { resolver, topology }: CommitContext,
  coordinator: Lease,
  others: readonly Lease[],
): Promise<void> {
  const { transaction, secret } = sealedId();
  const shared = { clusterId: topology.map?.clusterId ?? '', coordinator: coordinator.shard.name, transaction };
  const idOf = ({ shard }: Lease): PreparedId => ({ ...shared, shard: shard.name });
  const sqlFor = (command: string, lease: Lease): string =>
    `${command} ${pg.escapeLiteral(formatPreparedId(idOf(lease)))}`;
  const prepared: Lease[] = [];
  const finish = async (committed: boolean): Promise<void> => {
    await onEach(prepared, async (lease) => {
      try {
        await lease.connection.run(sqlFor(committed ? 'commit prepared' : 'rollback prepared', lease));
      } catch {
        // The outcome stands. This pool uses the shard again only once it has been carried out there.
        resolver.owe(lease.shard, idOf(lease), committed);
      }
    });
  };

  try {
    await onEach([coordinator], ({ connection }) => connection.rows(DECIDE_SQL, [transaction, secret]));
    await onEach(others, async (lease) => {
      await lease.connection.run(sqlFor('prepare transaction', lease));
      prepared.push(lease);
      // A failover could lose this part after the others have committed.
      if (lease.unconfirmed) throw notReplicated(lease);
    });
  } catch (error) {
    await finish(false);
    throw error;
  }

  try {
    await coordinator.connection.run('commit');
  } catch (error) {
    const committed = isConnectionFailure(error) ? await resolver.awaitDecision(idOf(coordinator)) : false;
    if (committed === undefined) throw outcomeUnknown(coordinator, error);
    if (!committed) {
      await finish(false);
      throw located(error, coordinator);
    }
  }
  // A failover could still undo the decision, so the others are left to a sweep, whose look-up waits for a standby.
  if (coordinator.unconfirmed) throw outcomeUnknown(coordinator);
  await finish(true);
}

function notReplicated({ shard }: Lease): YardError {
  return new YardError(
    'PGYARD_CONNECTION_LOST',
    `shard "${shard.name}" stopped waiting for its synchronous standby, so the transaction was rolled back.`,
    'it is safe to try again.',
  );
}
