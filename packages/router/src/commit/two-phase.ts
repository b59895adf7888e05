import { YardError } from '@pgyard/errors';
import { DECISION_SECRET } from '@pgyard/shard-map';
import pg from 'pg';
import { located, outcomeUnknown } from '../execute/failures';
import { isConnectionFailure } from '../nodes/connection';
import type { Lease } from '../session/lease';
import type { Session } from '../session/session';
import { onEach } from './on-each';
import { formatPreparedId, type PreparedId } from './prepared-id';
import { sealedId } from './sealed-id';

/** A router that freezes between the phases is cut off after this, so that others can roll its work back. */
const DECIDER_TIMEOUT = '15s';

// The secret goes in a setting, so that the same call suits a shard whose functions are those of an earlier release.
const DECIDE_SQL = `select pgyard.decide(
    case when pg_catalog.set_config('${DECISION_SECRET}', $2, true) is not null then $1::pg_catalog.uuid end),
  pg_catalog.set_config('idle_in_transaction_session_timeout', '${DECIDER_TIMEOUT}', true),
  case pg_catalog.current_setting('synchronous_commit') when 'off' then pg_catalog.set_config('synchronous_commit', 'on', true) end`;

/**
 * One shard decides: its transaction inserts a row that says "committed", the others prepare, and its plain COMMIT then
 * makes that true for all. Whoever finds a prepared transaction later need only look for the row.
 */
export async function commitInTwoPhases({ router }: Session, decider: Lease, others: readonly Lease[]): Promise<void> {
  const { resolver, topology } = router;
  const { transaction, secret } = sealedId();
  const shared = { clusterId: topology.map?.clusterId ?? '', decider: decider.shard.name, transaction };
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
    await onEach([decider], ({ connection }) => connection.rows(DECIDE_SQL, [transaction, secret]));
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
    await decider.connection.run('commit');
  } catch (error) {
    const committed = isConnectionFailure(error) ? await resolver.awaitDecision(idOf(decider)) : false;
    if (committed === undefined) throw outcomeUnknown(decider, error);
    if (!committed) {
      await finish(false);
      throw located(error, decider);
    }
  }
  // A failover could still undo the decision, so the others are left to a sweep, whose look-up waits for a standby.
  if (decider.unconfirmed) throw outcomeUnknown(decider);
  await finish(true);
}

function notReplicated({ shard }: Lease): YardError {
  return new YardError(
    'PGYARD_CONNECTION_LOST',
    `shard "${shard.name}" stopped waiting for its synchronous standby, so the transaction was rolled back.`,
    'it is safe to try again.',
  );
}
