import { setTimeout as sleep } from 'node:timers/promises';
import { groupBy, settleAll } from '@pgyard/errors';
import { ID_HOLD_MS, isInIdSlices, WRITER_LOCK_CLASS, type Claim, type ClaimIndex } from '@pgyard/shard-map/internal';
import type { Topology } from '../cluster/map/topology';
import { askAgainIfLost } from '../cluster/nodes/control';
import { onEach } from '../cluster/nodes/on-each';
import type { Shard } from '../cluster/nodes/shard';
import { idBytes } from '../cluster/schema/id-blocks';
import { millisecondsOf } from '../config/settings';
import type { TextRows } from '../driver/connection';
import { LOCK_NOT_AVAILABLE, serverError } from '../driver/server-error';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import type { ClaimContext } from './claim-check';
import { Search } from './search';

/** The ids that a statement has given to the rows of one index, in the place of a sequence's. */
interface Supply {
  readonly index: ClaimIndex;
  readonly sequence: string;
  readonly ids: readonly bigint[];
}

/** `expiredFor` is in seconds, and null unless it has been revoked. */
type Hold = readonly [id: string, ids: readonly string[], expiredFor: number | null];

const MAX_PAUSE_MS = 100;
/** A pool gives up an id that it does not need in less than this. */
const USUAL_WAIT_MS = 20;
/** As the server's deadlock_timeout. A statement that will be run again need not wait for this. */
const YIELD_AFTER_MS = 1000;
/** A transaction that began this many seconds after a hold expired is not of that hold's router. */
const LATE_START = 60;
const SUPPLY_SQL = 'select case when pgyard.note_supplied_id($1, $2, $3) then pgyard.find_holds($1, $2, $4, $5) end';
const BLOCKS_SQL = `select from pg_catalog.pg_locks
  where not granted and pg_catalog.pg_backend_pid() = any (pg_catalog.pg_blocking_pids(pid)) limit 1`;
// An open transaction that has drawn an id has the writer's lock, and learns before its commit that its hold is gone.
const WRITERS_SQL = `
  with recursive tree(oid) as (
    select c.oid from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = relnamespace
    where nspname = $1 and relname = $2
    union select inhrelid from tree join pg_catalog.pg_inherits on inhparent = oid),
  locks as (select * from pg_catalog.pg_locks
    where database = (select oid from pg_catalog.pg_database where datname = pg_catalog.current_database()))
  select virtualtransaction from locks where relation in (table tree) and mode = 'RowExclusiveLock'
    and (pid is null or pid <> $3 and pid not in (
      select pid from locks where locktype = 'advisory' and classid = ${WRITER_LOCK_CLASS} and pid is not null
      union all select pid from pg_catalog.pg_stat_activity where xact_start > pg_catalog.now() - $4 * interval '1 s'))`;

/**
 * A drawn id makes no claim, so only a search can find it. This resolves once a search would: no pool will draw these ids
 * without a check any more, and whoever drew one before has ended.
 */
export async function reserveSuppliedIds(
  context: ClaimContext,
  session: Session,
  transaction: Transaction,
  claims: readonly Claim[],
): Promise<void> {
  const { map } = context.topology;
  for (const same of groupBy(claims, ({ index }) => index.id).values()) {
    const { index } = same[0];
    const { drawn, schema, table } = index;
    if (!drawn || !map) continue;
    const relation = (await session.schema.relationsNamed([table])).find((one) => one.schema === schema);
    const column = relation?.columns.find(({ name }) => name === drawn[0]);
    const sequence = column?.sequences?.[0];
    const all = same.flatMap(({ values }) => values[drawn[1]] ?? []).map(BigInt);
    const ids = all.filter((id) => column && !isInIdSlices(map, id, idBytes(column)));
    if (sequence !== undefined && ids.length > 0)
      await reserve(context, session, transaction, { index, sequence, ids });
  }
}

async function reserve(
  { topology, holds }: ClaimContext,
  session: Session,
  transaction: Transaction,
  supply: Supply,
): Promise<void> {
  const startedAt = performance.now();
  const search = new Search(topology, session, transaction);
  const asked = new Set<string>();
  /** By revoked hold: the transactions that may have been its router's. */
  const suspects = new Map<string, readonly string[]>();
  let ended: string[] = [];
  for (let pauseMs = 1; ; pauseMs = Math.min(2 * pauseMs, MAX_PAUSE_MS)) {
    const rivals = await noteSupply(session, transaction, supply, ended);
    if (rivals?.length === 0) return;

    for (const [id, ids, expiredFor] of rivals ?? []) {
      if (expiredFor !== null || asked.has(id)) continue;
      asked.add(id);
      await session.running.wait('the home shard', holds.ask(id, ids.at(-1) ?? ''));
    }
    const revoked = rivals?.filter(([, , expiredFor]) => expiredFor !== null) ?? [];
    const minAge = Math.min(...revoked.map(([, , expiredFor]) => (expiredFor ?? 0) - LATE_START));
    const writers = revoked.length > 0 ? await unwarnedWriters(topology, session, transaction, supply, minAge) : [];
    for (const [id] of revoked) suspects.set(id, suspects.get(id)?.filter((one) => writers.includes(one)) ?? writers);
    ended = revoked.map(([id]) => id).filter((id) => suspects.get(id)?.length === 0);

    await checkWait(session, transaction, search, performance.now() - startedAt, supply, rivals);
    await session.running.wait(`an id from ${supply.sequence}`, sleep(pauseMs));
  }
}

/** Throws if the supplier must not wait any longer. */
async function checkWait(
  { leases, options }: Session,
  { participants }: Transaction,
  search: Search,
  waitedMs: number,
  { sequence }: Supply,
  rivals: readonly Hold[] | undefined,
): Promise<void> {
  if (waitedMs < USUAL_WAIT_MS) return;
  if (waitedMs > (millisecondsOf((await search.ownLockTimeout(true)) ?? '0') || Infinity))
    throw serverError(LOCK_NOT_AVAILABLE, 'canceling statement due to lock timeout');
  const what = `another transaction ${rivals ? `may have drawn the id ${rivals[0]?.[1][0]} from` : 'is using'} the sequence ${sequence}`;
  // No server sees this wait, and the drawer may itself be waiting for the supplier's row.
  if (rivals && (leases.givesWay || waitedMs > YIELD_AFTER_MS)) {
    const blocked = await onEach(participants, ({ connection }) => connection.rows(BLOCKS_SQL));
    if (blocked.flat().length > 0) throw serverError('40P01', `deadlock detected: ${what}`, 'Try again.');
  }
  if (waitedMs > options.nodeWaitMs + ID_HOLD_MS)
    throw serverError('40001', `could not serialize access: ${what}`, 'Try again when it has ended.');
}

/** The holds of others on those ids. Undefined if a transaction with DDL is in the way. */
async function noteSupply(
  session: Session,
  transaction: Transaction,
  { index, sequence, ids }: Supply,
  ended: readonly string[],
): Promise<Hold[] | undefined> {
  const highest = ids.reduce((a, b) => (a > b ? a : b));
  const values = [index.tableName, sequence, String(highest), ids.map(String), ended];
  // Only the transaction that made a sequence can see it.
  const rows = await (transaction.changedSchema
    ? session.schema.ask(SUPPLY_SQL, values, true)
    : askAside(session, session.home, SUPPLY_SQL, values));
  return (JSON.parse(rows[0]?.[0] ?? 'null') as Hold[] | null)
    ?.map(([id, held, expiredFor]): Hold => [id, session.heldIds.lacking(id, held), expiredFor])
    .filter(([, held]) => held.length > 0);
}

/** The transactions that could commit a row of the table although their router is dead, or has lost its hold. */
async function unwarnedWriters(
  { shards }: Topology,
  session: Session,
  transaction: Transaction,
  { index: { schema, table } }: Supply,
  minAge: number,
): Promise<string[]> {
  const on = async (shard: Shard): Promise<string[]> => {
    const ownPid = transaction.leaseOn(shard)?.connection.backendPid ?? 0;
    return (await askAside(session, shard, WRITERS_SQL, [schema, table, ownPid, minAge])).map(
      ([id]) => `${shard.name} ${id}`,
    );
  };
  return (await settleAll([...shards.values()].map(on))).flat();
}

function askAside({ running }: Session, shard: Shard, text: string, values: unknown[]): Promise<TextRows> {
  const asking = askAgainIfLost(shard, () => shard.waitForPrimary(performance.now()), text, values);
  return running.wait(`shard "${shard.name}"`, asking);
}
