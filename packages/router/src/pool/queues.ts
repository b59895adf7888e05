import type { Plan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { queueFull } from '../cluster/nodes/node-pool';
import type { RowMemory } from '../cluster/rows/row-memory';
import { firstGuess } from '../executors/by-id/guess';

/** A queue in which nothing has ended for this long no longer counts against the pool's `max`. */
const STALL_MS = 250;
/** Where `pool.connect` will go is not known, so it waits for longer before it passes such a queue. */
const STUCK_MS = 2000;

export interface Caller {
  readonly start: (queue: Queue) => void;
  readonly fail: (error: Error) => void;
}

interface Waiting extends Caller {
  timer: NodeJS.Timeout | undefined;
}

export interface Queue {
  readonly name: string;
  /** Statements that have entered and not left. */
  active: number;
  /** Those of them that have a client. */
  running: number;
  movedAt: number;
  readonly waiting: Set<Waiting>;
}

export interface QueueLimits {
  readonly max: number;
  readonly maxQueue: number;
  readonly timeoutMs: number | undefined;
}

const MAX_NAMES = 10_000;
const names = new Map<ShardName, readonly [reads: string, writes: string]>();

/** A string that was put together just now would have to be flattened and hashed before each look-up. */
export function queueName(plan: Plan, isRead: boolean, memory: RowMemory): string {
  const shard = plan.kind === 'single' ? plan.shard : likelyShard(plan, memory);
  if (shard === undefined) return `${isRead ? 'reads' : 'writes'} on ${plan.kind}`;
  let both = names.get(shard);
  if (!both) {
    if (names.size >= MAX_NAMES) names.clear();
    names.set(shard, (both = [`reads on shard "${shard}"`, `writes on shard "${shard}"`]));
  }
  return both[isRead ? 0 : 1];
}

function likelyShard(plan: Plan, memory: RowMemory): ShardName | undefined {
  const shards = plan.kind === 'by-id' ? firstGuess(memory, plan)?.shards : undefined;
  return shards?.length === 1 ? shards[0] : undefined;
}

/**
 * `pool.query` waits in one queue for each shard's reads and another for its writes, with `max` at a time in each. So
 * statements for a sick node queue behind each other, and not in front of those for the rest.
 */
export class Queues {
  waitingCount = 0;
  private readonly queues = new Map<string, Queue>();

  constructor(private readonly limits: QueueLimits) {}

  /** With `max: 1` the application counts on one session, and on its statements running in order. */
  get isSerial(): boolean {
    return Number(this.limits.max) === 1;
  }

  /**
   * How many clients are held by queues that have stalled, if that is in anyone else's way. `pending` is the number of
   * callers that are waiting for a client, those of `pool.connect` among them.
   */
  stalledClients(pending: number): number {
    if (this.isSerial) return 0;
    const now = performance.now();
    let [stalled, stuck, inQueues, othersWait] = [0, 0, 0, false];
    for (const { active, running, movedAt } of this.queues.values()) {
      const stillMs = running > 0 ? now - movedAt : 0;
      if (stillMs > STALL_MS) stalled += running;
      else othersWait ||= active > 0;
      if (stillMs > STUCK_MS) stuck += running;
      inQueues += active - running;
    }
    return othersWait ? stalled : pending > inQueues ? stuck : 0;
  }

  /** Undefined if the queue is full. */
  tryEnter(name: string): Queue | undefined {
    const queue = this.named(name);
    if (queue.active >= this.limits.max) return undefined;
    queue.active++;
    return queue;
  }

  wait(name: string, caller: Caller): void {
    const queue = this.named(name);
    if (queue.waiting.size >= this.limits.maxQueue) return caller.fail(queueFull(name, this.limits.maxQueue));
    const waiting: Waiting = { start: caller.start, fail: caller.fail, timer: undefined };
    queue.waiting.add(waiting);
    this.waitingCount++;
    if (!this.limits.timeoutMs) return;
    waiting.timer = setTimeout(() => {
      this.remove(queue, waiting);
      caller.fail(new Error('timeout exceeded when trying to connect'));
    }, this.limits.timeoutMs).unref();
  }

  gotClient(queue: Queue): void {
    if (queue.running++ === 0) queue.movedAt = performance.now();
  }

  doneWithClient(queue: Queue): void {
    queue.running--;
    queue.movedAt = performance.now();
  }

  leave(queue: Queue): void {
    const next = queue.waiting.size > 0 ? queue.waiting.values().next().value : undefined;
    if (!next) return void queue.active--;
    this.remove(queue, next);
    next.start(queue);
  }

  failAll(error: Error): void {
    for (const queue of this.queues.values()) {
      for (const waiting of queue.waiting) {
        this.remove(queue, waiting);
        waiting.fail(error);
      }
    }
  }

  private named(name: string): Queue {
    let queue = this.queues.get(name);
    if (!queue) this.queues.set(name, (queue = { name, active: 0, running: 0, movedAt: 0, waiting: new Set() }));
    return queue;
  }

  private remove(queue: Queue, waiting: Waiting): void {
    clearTimeout(waiting.timer);
    queue.waiting.delete(waiting);
    this.waitingCount--;
  }
}
