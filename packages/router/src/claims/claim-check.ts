import { groupBy, settleAll } from '@pgyard/errors';
import type { ShardMap, ShardName } from '@pgyard/shard-map';
import {
  formatHolder,
  ownerOfKey,
  parseHolder,
  readHolders,
  type Claim,
  type ClaimIndex,
} from '@pgyard/shard-map/internal';
import type { ClaimStore } from '../cluster/claims/claim-store';
import type { ClaimUpkeep } from '../cluster/claims/claim-upkeep';
import { MapChanged } from '../cluster/map/map-changed';
import type { Topology } from '../cluster/map/topology';
import type { Lease } from '../cluster/nodes/lease';
import type { IdHolds } from '../cluster/schema/id-holds';
import { millisecondsOf } from '../config/settings';
import { LOCK_NOT_AVAILABLE, serverError } from '../driver/server-error';
import { watchForDeadlock } from '../session/deadlock-watch';
import type { Session } from '../session/session';
import type { Transaction } from '../session/transaction';
import type { OwnClaim } from '../session/transaction-claims';
import { awaitCopies, CopyBehind, copyUnderWay } from './copies';
import { duplicateError, type Conflict } from './duplicate';
import { Search } from './search';

/** What checking claims needs beside a session. */
export interface ClaimContext {
  readonly topology: Topology;
  readonly store: ClaimStore;
  readonly upkeep: ClaimUpkeep;
  readonly holds: IdHolds;
}

/** One claim on its way into the list of its value's holders. */
interface Bid {
  readonly claim: OwnClaim;
  readonly own: string;
  /** The list as last seen. */
  holders: readonly string[];
  /** What is to become of it. Undefined until those holders, and the doubted shards, have been found to lack the value. */
  wanted: readonly string[] | undefined;
}

interface Blocker {
  readonly bid: Bid;
  readonly holder: string;
}

/** A wait ends about this soon, to look whether the claim was withdrawn, as after a rollback to a savepoint. */
const WAIT_SLICE_MS = 250;
const MAX_SLICE_MS = 3_600_000;
/** The row is written already, and may itself be what holds the copy back. */
const COPY_WAIT_MS = 500;

/**
 * Makes sure that no other shard has the values of some rows that a transaction has written, and stores that it has them.
 * A list of holders changes only if it is as it was when its rows were searched, so of two rivals one must see the other.
 */
export class ClaimCheck {
  private readonly search: Search;
  private open: Bid[];
  private won: Bid[] = [];
  private waitingSince: number | undefined;

  constructor(
    private readonly context: ClaimContext,
    private readonly session: Session,
    private readonly transaction: Transaction,
    claims: readonly OwnClaim[],
    /** The shards to search whatever the holders are. */
    private readonly doubted: readonly ShardName[],
  ) {
    this.search = new Search(context.topology, session, transaction);
    this.open = claims.map((claim) => this.bidOf(claim));
  }

  async run(): Promise<void> {
    const { topology, store } = this.context;
    const { leases, running } = this.session;
    try {
      while (this.open.length > 0) {
        // Of two rows with one hash, the later must find the earlier.
        const round = [...groupBy(this.open, ({ claim }) => claim.hash).values()].map(([first]) => first);
        if (round.some(({ wanted }) => !wanted)) {
          await watchForDeadlock(topology, leases, this.judge(round.filter(({ wanted }) => !wanted)), true);
          continue;
        }
        const swaps = round.map(({ claim: { index, hash }, holders, wanted = [] }) => ({
          index,
          hash,
          expected: holders,
          wanted,
        }));
        const outcomes = await running.wait('the claims of unique values', store.swap(swaps));
        round.forEach((bid, at) => {
          const holders = outcomes[at];
          if (holders) Object.assign(bid, { holders, wanted: undefined });
          else this.won.push(bid);
        });
        this.close(round.filter((_, at) => !outcomes[at]));
      }
    } finally {
      for (const { claim } of this.won) this.transaction.claims.noteStored(claim);
    }
  }

  private bidOf(claim: OwnClaim): Bid {
    const own = formatHolder(claim.holder);

    return { claim, own, holders: [], wanted: hasAllClaims(claim.index, this.doubted) ? [own] : undefined };
  }

  private close(bids: readonly Bid[]): void {
    const closed = new Set(bids);
    this.open = this.open.filter((bid) => !closed.has(bid));
  }

  private async judge(bids: readonly Bid[]): Promise<void> {
    const map = this.context.topology.map as ShardMap;
    const conflicts: Conflict[] = [];
    const blockers: Blocker[] = [];
    try {
      for (const same of groupBy(bids, ({ claim }) => claim.index.id).values())
        await this.judgeIndex(same, map, conflicts, blockers);
      const contested = new Set([...conflicts.map(({ claim }) => claim), ...blockers.map(({ bid }) => bid.claim)]);
      const tables = await this.ownRows([...contested], map);
      const real = conflicts.filter(({ claim }) => tables.has(claim)).sort((a, b) => inOrder(a.claim, b.claim));
      if (real[0]) {
        const { holder } = real[0].claim;
        const own = this.transaction.leaseOn(this.context.topology.shard(holder.shard)) as Lease;
        throw await duplicateError(real, own.connection, tables.get(real[0].claim) ?? '');
      }
      // A trigger or a later statement has changed the row again, or an exception handler has undone it.
      this.close(bids.filter(({ claim }) => contested.has(claim) && !tables.has(claim)));
      const blocker = blockers.find(({ bid }) => tables.has(bid.claim));
      if (blocker) await this.waitFor(blocker, map);
    } catch (error) {
      if (!(error instanceof MapChanged)) throw error;
    }
  }

  private async judgeIndex(
    bids: readonly [Bid, ...Bid[]],
    map: ShardMap,
    conflicts: Conflict[],
    blockers: Blocker[],
  ): Promise<void> {
    const { index } = bids[0].claim;
    const everywhere = !index.isBuilt || index.drawn;
    const unclaimed = map.ownersOf(index.placement).filter((shard) => everywhere || this.doubted.includes(shard));
    const ownerOf = (holder: string): ShardName | undefined => ownerOfKey(map, index, parseHolder(holder).key);
    const placesOf = (holder: string): readonly ShardName[] =>
      index.hasParent
        ? [...map.ownersOf(index.placement), ownerOf(holder) ?? map.home]
        : [ownerOf(holder) ?? []].flat();
    // On a row's own shard, the real index has decided.
    const questions = bids.flatMap((bid) => {
      const shards = new Set([...unclaimed, ...bid.holders.flatMap(placesOf)]);
      return [...shards].filter((shard) => shard !== bid.claim.holder.shard).map((shard) => ({ shard, bid }));
    });
    const move = copyUnderWay(map);
    const refused = new Set<Bid>();
    const gone = new Map<Bid, string[]>();
    let needsCopies = false;
    const ask = async ([shard, asked]: [ShardName, { bid: Bid }[]]): Promise<void> => {
      const heldHere = (bid: Bid): string[] => bid.holders.filter((holder) => ownerOf(holder) === shard);
      const written = asked.flatMap(({ bid }) => heldHere(bid)).filter((holder) => parseHolder(holder).shard === shard);
      const claims = asked.map(({ bid }) => bid.claim);
      const { found, writing, isFinal } = await this.search.on(shard, map, claims, written);
      for (const { bid } of asked) {
        const { claim } = bid;
        const holder = heldHere(bid).find((one) => writing.has(one));
        if (found.has(claim)) conflicts.push({ claim, shard });
        else if (holder) blockers.push({ bid, holder });
        if (found.has(claim) || holder) refused.add(bid);
        else if (shard === move?.from)
          needsCopies ||= claim.holder.shard === move.to && bid.holders.flatMap(placesOf).includes(shard);
        else if (isFinal && !index.hasParent) {
          const same = heldHere(bid).filter((one) => parseHolder(one).digest === claim.holder.digest);
          gone.set(bid, [...(gone.get(bid) ?? []), ...same]);
        }
      }
    };
    await settleAll([...groupBy(questions, ({ shard }) => shard)].map(ask));
    // A copy with this value that came later would stop the move.
    if (
      needsCopies &&
      !(await awaitCopies(this.context.topology, this.session.running, index.tableName, COPY_WAIT_MS, false))
    )
      throw new CopyBehind(index.tableName);
    for (const bid of bids.filter((one) => !refused.has(one)))
      bid.wanted = [...bid.holders.filter((holder) => holder !== bid.own && !gone.get(bid)?.includes(holder)), bid.own];
  }

  /** Those of the claims whose rows are still there, with their tables' OIDs. */
  private async ownRows(claims: readonly Claim[], map: ShardMap): Promise<Map<Claim, string>> {
    const tables = new Map<Claim, string>();
    for (const same of groupBy(claims, ({ index, holder }) => `${index.id} ${holder.shard}`).values())
      for (const entry of (await this.search.on(same[0].holder.shard, map, same, [])).found) tables.set(...entry);
    return tables;
  }

  /** Holding no claim of this batch meanwhile, or two statements with the same values could each wait for the other. */
  private async waitFor({ bid, holder }: Blocker, map: ShardMap): Promise<void> {
    const { store } = this.context;
    const { running } = this.session;
    await running.wait('the claims of unique values', store.withdraw(this.won.map(({ claim }) => claim)));
    this.open = [...this.won.splice(0).map(({ claim }) => this.bidOf(claim)), ...this.open];
    const limitMs = millisecondsOf((await this.search.ownLockTimeout(true)) ?? '0') || Infinity;
    const since = (this.waitingSince ??= performance.now());
    const deadline = since + limitMs;
    for (let isWriting = true; isWriting && bid.holders.includes(holder);) {
      if (performance.now() > deadline)
        throw serverError(LOCK_NOT_AVAILABLE, 'canceling statement due to lock timeout');
      // Two that have both withdrawn must not both come back at once.
      const firstMs = WAIT_SLICE_MS * (0.2 + Math.random());
      // A server looks for a deadlock only in a wait that lasts.
      const sliceMs = Math.min(
        Math.max(firstMs, performance.now() - since),
        deadline - performance.now(),
        MAX_SLICE_MS,
      );
      isWriting = await this.search.awaitWriter(parseHolder(holder), map, Math.max(1, Math.ceil(sliceMs)));
      const held = await running.wait('the claims of unique values', readHolders(store.swap, [bid.claim]));
      bid.holders = held.get(bid.claim.hash) ?? [];
    }
  }
}

/** As one server would have come to them. */
export function inOrder(a: Claim, b: Claim): number {
  return (a.row ?? 0) - (b.row ?? 0);
}

/** Whether a value that has no holders is certainly free. */
export function hasAllClaims({ isBuilt, drawn }: ClaimIndex, doubted: readonly ShardName[]): boolean {
  return isBuilt && !drawn && doubted.length === 0;
}
