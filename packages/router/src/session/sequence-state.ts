import { drawnBy, NO_SEQUENCES, type SequenceUse } from '@pgyard/planner';
import type { Lease } from '../cluster/nodes/lease';
import type { NodeConnection } from '../cluster/nodes/node-connection';
import type { Shard } from '../cluster/nodes/shard';
import type { DrawnId, IdBlocks, IdSource } from '../cluster/schema/id-blocks';
import type { Query } from '../cluster/schema/id-holds';
import type { Leases } from './leases';
import { LAST, readSequences } from './read-sequences';

const MAX_SEQUENCES = 1000;
const ROUTER = {};

/** A connection on which the client may have drawn. */
interface Place {
  readonly shard: Shard;
  readonly sequences: Set<string>;
  any: boolean;
  /** When it last may have. */
  turn: number;
  /** The same, but for setval(). */
  drawTurn: number;
  /** What the connection had when it was last asked. A value that differs from this has been drawn since. */
  before: ReadonlyMap<string, string>;
}

/**
 * What currval() and lastval() are for one client, whose ids come from the router and from any of its connections. A
 * connection is asked only when the order of draws would otherwise be lost, or when the client wants to know.
 */
export class SequenceState {
  private readonly known = new Map<string, { readonly id: string; readonly turn: number }>();
  private readonly places = new Map<NodeConnection, Place>();
  /** The connections, and perhaps the router, that it has drawn from since it was checked out. */
  private readonly sources = new Set<object>();
  private turn = 0;
  /** The one that lastval() reads. */
  private lastSequence: string | undefined;
  private drawnAtHome: Set<string> | 'any' | undefined;

  constructor(
    private readonly leases: Leases,
    private readonly ids: IdBlocks,
  ) {}

  get isEmpty(): boolean {
    return this.known.size === 0 && this.places.size === 0;
  }

  /** Before the router draws. */
  reportHomeDraws(): void {
    if (this.drawnAtHome) this.ids.overtaken(this.drawnAtHome);
    this.drawnAtHome = undefined;
  }

  /** `inTransaction` is for a transaction that has made or restarted a sequence, since nobody else can see that. */
  takeIds(source: IdSource, count: number, inTransaction?: Query): Promise<DrawnId[]> {
    return inTransaction ? this.ids.draw(source, count, inTransaction) : this.ids.take(source, count);
  }

  routerDrew(sequence: string, id: string): void {
    this.sources.add(ROUTER);
    this.turn++;
    this.learn(sequence, id, this.turn);
    this.learnLast(sequence, id, this.turn);
  }

  mustPrepare({ connection }: Lease, use: SequenceUse): boolean {
    return use !== NO_SEQUENCES && (this.needsBaseline(connection, use) || this.mayMislead(connection, use));
  }

  /** Before a statement that may draw or read on this connection. */
  async prepare(lease: Lease, use: SequenceUse): Promise<void> {
    const { connection } = lease;
    if (use === NO_SEQUENCES) return;
    if (this.mayMislead(connection, use) && (await this.misleads(connection, use))) {
      // The server then has the right value or none.
      await connection.rows('discard sequences');
      connection.drawnBy = undefined;
      this.places.delete(connection);
    }
    if (!this.needsBaseline(connection, use)) return;
    const place = this.placeOn(lease);
    const values = await readSequences(connection, [...place.sequences, ...this.namesIn(use)], place.any || use.any);
    this.takeIn(place, values);
  }

  /** As such a statement is sent. */
  mayDraw(lease: Lease, use: SequenceUse): void {
    if (!draws(use)) return;
    const place = this.placeOn(lease);
    const names = this.namesIn(use);
    if (place.sequences.size > MAX_SEQUENCES) place.any = true;
    else for (const name of names) place.sequences.add(name);
    place.any ||= use.any;
    place.turn = ++this.turn;
    if (!use.onlySets) place.drawTurn = place.turn;
    this.sources.add(lease.connection);
    // On the home shard any write keeps its connection anyway.
    if (!lease.shard.isHome) lease.kept = true;
    else if (use.any || use.named.length > 0 || this.drawnAtHome === 'any') this.drawnAtHome = 'any';
    else this.drawnAtHome = new Set([...(this.drawnAtHome ?? []), ...names]);
  }

  /** Each sequence's value and lastval(), newest first. Empty if the client's connection to the home shard has them all. */
  async values(): Promise<[sequence: string, id: string][]> {
    const [only, another] = this.places.values();
    if (this.known.size === 0 && !another && only?.shard.isHome !== false) return [];
    for (const [connection, place] of this.places) {
      const lease =
        this.leases.all.find((one) => one.connection === connection) ?? this.leases.primaryAtOnce(place.shard);
      try {
        if (lease?.connection !== connection || connection.drawnBy !== this) this.lose(connection, place);
        else this.takeIn(place, await readSequences(connection, place.sequences, place.any));
      } finally {
        if (lease) this.leases.end(lease);
      }
    }
    return [...this.known].sort(([, a], [, b]) => b.turn - a.turn).map(([name, { id }]) => [name, id]);
  }

  /** When the client is released. Unless it `goesOn` with the same user, the order of its draws so far no longer matters. */
  rest(goesOn: boolean): void {
    this.reportHomeDraws();
    if (!goesOn && this.sources.size > 0) this.sources.clear();
  }

  forget(): void {
    this.known.clear();
    for (const [connection, { shard }] of this.places) if (!shard.isHome) this.places.delete(connection);
  }

  /** setval() may spell the name of lastval()'s sequence in another way. */
  private namesIn(use: SequenceUse): string[] {
    return use.sets && this.lastSequence !== undefined ? [...drawnBy(use), this.lastSequence] : drawnBy(use);
  }

  private placeOn({ connection, shard }: Lease): Place {
    const old = this.places.get(connection);
    if (old && connection.drawnBy === this) return old;
    for (const [other, place] of this.places) if (other.failure || other.drawnBy !== this) this.lose(other, place);
    const place = { shard, sequences: new Set<string>(), any: false, turn: 0, drawTurn: 0, before: new Map() };
    this.places.set(connection, place);
    connection.drawnBy = this;
    return place;
  }

  private needsBaseline(connection: NodeConnection, use: SequenceUse): boolean {
    if (!draws(use) || this.sources.size === (this.sources.has(connection) ? 1 : 0)) return false;
    const place = connection.drawnBy === this ? this.places.get(connection) : undefined;
    if (place?.turn !== this.turn || use.onlySets) return true;
    return !place.any && (use.any || drawnBy(use).some((name) => !place.sequences.has(name)));
  }

  private mayMislead({ drawnBy: drawer }: NodeConnection, { reads }: SequenceUse): boolean {
    return reads !== undefined && drawer !== undefined && (drawer !== this || this.known.size > 0);
  }

  /** Whether the connection has another client's values, or older ones of this client's. */
  private async misleads(connection: NodeConnection, { reads }: SequenceUse): Promise<boolean> {
    if (connection.drawnBy !== this) return true;
    const values = await readSequences(connection, this.known.keys(), false);
    if (reads !== 'lastval') values.delete(LAST);
    return [...values].some(([name, id]) => id !== (this.known.get(name)?.id ?? id));
  }

  private takeIn(place: Place, values: ReadonlyMap<string, string>): void {
    const isNew = (name: string): boolean => values.get(name) !== place.before.get(name);
    const drawn = [...values].filter(
      ([name]) => name !== LAST && (place.any || place.sequences.has(name)) && isNew(name),
    );
    for (const [name, id] of drawn) this.learn(name, id, place.turn);
    const last = drawn.find(([, id]) => id === values.get(LAST));
    if (last) this.learnLast(...last, place.drawTurn);
    place.before = values;
  }

  private learn(name: string, id: string, turn: number): void {
    if (this.known.size > MAX_SEQUENCES) this.known.clear();
    if (turn < (this.known.get(name)?.turn ?? 0)) return;
    this.known.set(name, { id, turn });
    const last = name === this.lastSequence ? this.known.get(LAST) : undefined;
    if (last) this.known.set(LAST, { ...last, id });
  }

  private learnLast(sequence: string, id: string, turn: number): void {
    if (turn < (this.known.get(LAST)?.turn ?? 1)) return;
    this.known.set(LAST, { id, turn });
    this.lastSequence = sequence;
  }

  /** The connection has gone on to another client, so what was known from before its draws may be out of date. */
  private lose(connection: NodeConnection, place: Place): void {
    this.places.delete(connection);
    for (const [name, { turn }] of this.known) {
      if (turn <= place.turn && (name === LAST || place.any || place.sequences.has(name))) this.known.delete(name);
    }
  }
}

function draws({ ownDefaults, named, others, any }: SequenceUse): boolean {
  return any || ownDefaults.length + named.length + others.length > 0;
}
