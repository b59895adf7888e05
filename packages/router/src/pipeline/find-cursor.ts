import { unsupported } from '@pgyard/planner';
import type { Lease } from '../cluster/nodes/lease';
import { hasCursor } from '../executors/single/cursor-name';
import type { Transaction } from '../session/transaction';
import type { Call } from './call';

/**
 * Once a function may have opened a cursor, asks the transaction's shards which of them has the one that a statement
 * names. Each numbers its unnamed ones by itself, so two may have the same. Undefined if there is nothing to ask.
 */
export function findCursor(call: Call): Promise<undefined> | undefined {
  const { transaction } = call.session;
  if (!transaction?.mayHaveOpenedCursor || call.route.shard !== undefined) return undefined;
  const { action, references } = call.statement;
  const name = action.kind === 'fetch' || action.kind === 'close' ? action.name : references.currentOf;
  return name === undefined || transaction.participants.length < 2 ? undefined : find(call, transaction, name);
}

async function find({ session }: Call, transaction: Transaction, name: string): Promise<undefined> {
  const found: Lease[] = [];
  for (const lease of transaction.participants) if (await hasCursor(lease, name)) found.push(lease);
  const [only, other] = found;
  if (other) {
    throw unsupported(
      `functions have opened a cursor "${name}" on several shards, so that name does not say which is meant.`,
      'give each cursor a name of its own, or close one before you open the next.',
    );
  }
  if (!only) return;
  if (session.cursors.get(name) !== only.shard.name) session.cursors.delete(name);
  transaction.lastShard = only.shard;
}
