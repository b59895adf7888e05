import type { Plan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { queueFull } from '../nodes/node-pool';

/** A lane in which nothing has ended for this long no longer counts against the pool's `max`. */
const STALL_MS = 250;
/** Where `pool.connect` will go is not known, so it waits for longer before it passes such a lane. */
const STUCK_MS = 2000;

export interface Entrant {
  readonly start: (lane: Lane) => void;
  readonly fail: (error: Error) => void;
}

interface Waiting extends Entrant {
  timer: NodeJS.Timeout | undefined;
}

export interface Lane {
  readonly name: string;
  /** Statements that have entered and not left. */
  active: number;
  /** Those of them that have a client. */
  running: number;
  movedAt: number;
  readonly waiting: Set<Waiting>;
}

export interface LaneLimits {
  readonly max: number;
  readonly maxQueue: number;
  readonly timeoutMs: number | undefined;
}

const MAX_NAMES = 10_000;
const names = new Map<ShardName, readonly [reads: string, writes: string]>();

/** A string that was put together just now would have to be flattened and hashed before each look-up. */
export function laneName(plan: Plan, isRead: boolean): string {
  if (plan.kind !== 'single') return `${isRead ? 'reads' : 'writes'} on ${plan.kind}`;
  let both = names.get(plan.shard);
  if (!both) {
    if (names.size >= MAX_NAMES) names.clear();
    names.set(plan.shard, (both = [`reads on shard "${plan.shard}"`, `writes on shard "${plan.shard}"`]));
  }
  return both[isRead ? 0 : 1];
}

/**
 * `pool.query` waits in one lane for each shard's reads and another for its writes, with `max` at a time in each. So
 * statements for a sick node queue behind each other, and not in front of those for the rest.
 */
export class Lanes {
  waitingCount = 0;
  private readonly lanes = new Map<string, Lane>();

  constructor(private readonly limits: LaneLimits) {}

  /** With `max: 1` the application counts on one session, and on its statements running in order. */
  get isSerial(): boolean {
    return Number(this.limits.max) === 1;
  }

  /**
   * How many clients are held by lanes that have stalled, if that is in anyone else's way. `pending` is the number of
   * callers that are waiting for a client, those of `pool.connect` among them.
   */
  stalledClients(pending: number): number {
    if (this.isSerial) return 0;
    const now = performance.now();
    let [stalled, stuck, inLanes, othersWait] = [0, 0, 0, false];
    for (const { active, running, movedAt } of this.lanes.values()) {
      const stillMs = running > 0 ? now - movedAt : 0;
      if (stillMs > STALL_MS) stalled += running;
      else othersWait ||= active > 0;
      if (stillMs > STUCK_MS) stuck += running;
      inLanes += active - running;
    }
    return othersWait ? stalled : pending > inLanes ? stuck : 0;
  }

  /** Undefined if the lane is full. */
  tryEnter(name: string): Lane | undefined {
    const lane = this.named(name);
    if (lane.active >= this.limits.max) return undefined;
    lane.active++;
    return lane;
  }

  queue(name: string, entrant: Entrant): void {
    const lane = this.named(name);
    if (lane.waiting.size >= this.limits.maxQueue) return entrant.fail(queueFull(name, this.limits.maxQueue));
    const waiting: Waiting = { start: entrant.start, fail: entrant.fail, timer: undefined };
    lane.waiting.add(waiting);
    this.waitingCount++;
    if (!this.limits.timeoutMs) return;
    waiting.timer = setTimeout(() => {
      this.remove(lane, waiting);
      entrant.fail(new Error('timeout exceeded when trying to connect'));
    }, this.limits.timeoutMs).unref();
  }

  gotClient(lane: Lane): void {
    if (lane.running++ === 0) lane.movedAt = performance.now();
  }

  doneWithClient(lane: Lane): void {
    lane.running--;
    lane.movedAt = performance.now();
  }

  leave(lane: Lane): void {
    const next = lane.waiting.size > 0 ? lane.waiting.values().next().value : undefined;
    if (!next) return void lane.active--;
    this.remove(lane, next);
    next.start(lane);
  }

  failAll(error: Error): void {
    for (const lane of this.lanes.values()) {
      for (const waiting of lane.waiting) {
        this.remove(lane, waiting);
        waiting.fail(error);
      }
    }
  }

  private named(name: string): Lane {
    let lane = this.lanes.get(name);
    if (!lane) this.lanes.set(name, (lane = { name, active: 0, running: 0, movedAt: 0, waiting: new Set() }));
    return lane;
  }

  private remove(lane: Lane, waiting: Waiting): void {
    clearTimeout(waiting.timer);
    lane.waiting.delete(waiting);
    this.waitingCount--;
  }
}
