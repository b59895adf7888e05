import { YardError } from '@pgyard/errors';
import { checkClaims } from '../claims/check-claims';
import type { Fence } from '../cluster/map/fence';
import { located, outcomeUnknown } from '../cluster/nodes/failures';
import type { Lease } from '../cluster/nodes/lease';
import { onEach } from '../cluster/nodes/on-each';
import type { Options } from '../config/options';
import { isConnectionFailure } from '../driver/connection';
import { watchForDeadlock } from '../session/deadlock-watch';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import { holdReferenceLock } from './reference-lock';
import { commitInTwoPhases, type CommitContext } from './two-phase';
import { unsupported } from '@pgyard/planner';

// Deferred constraints are checked now, so that no later step can wait for a lock or fail over one.
const CHECK_SQL = `set constraints all immediate;
  select pg_catalog.pg_current_xact_id_if_assigned(), pg_catalog.current_setting('max_prepared_transactions')`;

/** Commits on every node. Those that only read go last, so that their locks last until the writes are in. */
export async function commit(context: CommitContext, session: Session, transaction: Transaction): Promise<void> {
  const { topology } = context;
  const { claims, wrote } = transaction;

  if (!claims.isEmpty) {
    await checkClaims(context, session, transaction, { isFinal: true }).catch((error: unknown) => {
      claims.rollBackTo(0);
      throw error;
    });
  }
  const { participants } = transaction;
  session.trace?.committing(participants);
  let writers = participants.filter(({ shard }) => wrote.has(shard));
  if (writers.length > 1) {
    const checked = watchForDeadlock(topology, session.leases, trueWriters(writers, transaction, session.options));
    writers = await (session.trace?.acrossShards(writers, checked, false) ?? checked);
  }
  if (session.heldIds.hasLapsed) await session.heldIds.confirm();
  // The home shard cannot always be prepared: it has the temporary tables, LISTEN and NOTIFY.
  const coordinator = writers.find(({ shard }) => shard.isHome) ?? writers[0];
  const others = writers.filter((lease) => lease !== coordinator);
  if (coordinator && others.length > 0) {
    const committed = commitInTwoPhases(context, coordinator, others);
    await (session.trace?.acrossShards(writers, committed, true) ?? committed);
    if (others.some(({ shard }) => context.resolver.owes(shard))) session.heldIds.isInDoubt = true;
  } else if (coordinator) await watchForDeadlock(topology, session.leases, commitPlainly(topology.fence, coordinator));
  if (participants.length === writers.length) return;

  const readers = participants.filter((lease) => !writers.includes(lease));
  try {
    await onEach(readers, ({ connection }) => connection.run('commit'));
  } catch (error) {
    // Once the writes are committed, an error would make the caller think that they are not.
    if (!coordinator) throw error;
  }
}

/** Those on which something did change. */
async function trueWriters(
  candidates: readonly Lease[],
  { mustBeAwaited, work }: Transaction,
  { nodeWaitMs }: Options,
): Promise<Lease[]> {
  const answers = await onEach(candidates, async (lease) => {
    const [xid, slots] = (await lease.connection.rows(CHECK_SQL))[0] ?? [];
    return { lease, wrote: xid !== null, canPrepare: slots !== '0' };
  });
  if (work.isDue) {
    throw unsupported(
      'a deferred trigger has written a row that must be checked on, or moved to, another shard.',
      'end the transaction with SET CONSTRAINTS ALL IMMEDIATE.',
    );
  }
  if (mustBeAwaited) await lockReferences(candidates, nodeWaitMs);
  const writers = answers.filter(({ wrote }) => wrote);
  const unable = writers.filter(({ canPrepare }) => !canPrepare).map(({ lease }) => `"${lease.shard.name}"`);
  if (writers.length <= 1 || unable.length === 0) return writers.map(({ lease }) => lease);
  throw new YardError(
    'PGYARD_PREPARED_TRANSACTIONS_OFF',
    `this transaction wrote to several shards, but prepared transactions are turned off on shard ${unable.join(', ')}. It was rolled back.`,
    'set max_prepared_transactions to max_connections on every node, replicas first, and restart them.',
  );
}

/** In one order, or two commits could each hold one shard and queue for the other behind a writer who waits for both. */
async function lockReferences(leases: readonly Lease[], nodeWaitMs: number): Promise<void> {
  for (const lease of leases.toSorted((a, b) => (a.shard.name < b.shard.name ? -1 : 1)))
    await onEach([lease], () => holdReferenceLock(lease, nodeWaitMs));
}

async function commitPlainly(fence: Fence, lease: Lease): Promise<void> {
  if (lease.connection.failure) throw located(lease.connection.failure, lease);
  try {
    await lease.connection.run('commit');
  } catch (error) {
    const isUnknown = isConnectionFailure(error) && !fence.wasEvicted(lease, error);
    throw isUnknown ? outcomeUnknown(lease, error) : error;
  }
  if (lease.unconfirmed) throw outcomeUnknown(lease);
}
