import { isAscii } from 'node:buffer';
import { unsupported } from '@pgyard/planner';
import type { CrossingKey } from '@pgyard/shard-map/internal';
import type { Lease } from '../../cluster/nodes/lease';
import { onEach } from '../../cluster/nodes/on-each';
import type { TextRows } from '../../driver/connection';
import type { Transaction } from '../../session/transaction';
import type { KeyEvent, ServerFacts } from '../../session/transaction-work';
import { enforceKeys, mayBeDeferred } from './enforce-keys';
import type { FollowUp } from './follow-up';
import { isRelayed, relayHome, type Relayed } from './relay';
import { relocate, type Eviction } from './relocate';

type Logged = readonly [kind: KeyEvent['kind'], values: TextRows[number], becomes?: TextRows[number]];

/** What `pgyard.take_work` gives. */
interface Taken extends ServerFacts {
  readonly entries: readonly (
    readonly [trigger: null, work: Eviction] | readonly [trigger: string, work: Logged] | Relayed
  )[];
  readonly keys: Readonly<Record<string, CrossingKey>>;
}

const BATCH = 2000;

/**
 * Does what the transaction's triggers have logged, and what that logs in turn. `deferred` says which of the checks that
 * were put off are made too: all before the commit, and after SET CONSTRAINTS those that it has made immediate.
 */
export async function finishWork(
  followUp: FollowUp,
  transaction: Transaction,
  deferred: 'none' | 'immediate' | 'all',
): Promise<void> {
  const { work, claims } = transaction;
  const isDeferred = (event: KeyEvent): boolean => {
    const { timing, name, child } = event.key;
    return deferred !== 'all' && mayBeDeferred(event) && claims.isDeferred({ timing, name, schema: child.schema });
  };
  let events: KeyEvent[] = [];
  let earlier = deferred === 'none' ? [] : work.deferred.filter((event) => !isDeferred(event));
  while (work.isDue || events.length + earlier.length > 0) {
    const evictions: Eviction[] = [];
    const relayed: Relayed[] = [];
    for (const { entries, keys, ...server } of await onEach([...work.logs], (lease) => take(transaction, lease))) {
      work.server = server;
      for (const entry of entries) {
        if (isRelayed(entry)) {
          relayed.push(entry);
          continue;
        }
        const [id, logged] = entry;
        const key = id === null ? undefined : keys[id];
        if (id === null) evictions.push(logged);
        else if (key) events.push({ id, key, kind: logged[0], values: logged[1], becomes: logged[2] });
      }
    }
    // No key can be checked while rows are on their way.
    if (evictions.length > 0) await relocate(followUp, evictions);
    else {
      if (events.length === 0) [events, earlier] = [earlier.slice(0, BATCH), earlier.slice(BATCH)];
      work.defer(events.filter(isDeferred));
      await enforceKeys(
        followUp,
        transaction,
        events.filter((event) => !isDeferred(event)),
        work.server,
      );
      events = [];
    }
    await relayHome(followUp, work, relayed);
  }
}

async function take({ work }: Transaction, lease: Lease): Promise<Taken> {
  const text = (await lease.connection.rows('select pgyard.take_work($1)', [BATCH]))[0]?.[0] ?? '';
  if (!lease.connection.speaksUtf8 && !isAscii(Buffer.from(text))) {
    throw unsupported(
      'text outside ASCII cannot be checked on, or moved to, another shard while client_encoding is not UTF8.',
      'reset client_encoding. For COPY, give the encoding of the data in its ENCODING option.',
    );
  }
  const taken = JSON.parse(text) as Taken;
  if (taken.entries.length < BATCH) work.logs.delete(lease);
  return taken;
}
