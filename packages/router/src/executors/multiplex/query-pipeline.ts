import type { ShardMap } from '@pgyard/shard-map';
import type pg from 'pg';
import type { Lease } from '../../cluster/nodes/lease';
import type { OidTable } from '../../cluster/schema/home-oids';
import { Exchange } from '../../driver/exchange';
import { OverflowingExchange } from '../../driver/overflow';
import type { Answer, Request } from '../../session/request';
import { PreparedStatementCache } from '../prepared/prepared-statement-cache';
import type { StatementStats } from '../prepared/statement-stats';
import { OidTranslation } from '../single/oid-translation';

/** With no answer for this long, the reads behind the one in front are sent again on connections of their own. */
const STALL_MS = 20;
/** The one in front follows them after this, so that it is subject to its client's timeouts and to hedging. */
const ABANDON_MS = 1000;
/** How long a statement that held others up stays out of pipelines. */
const PENALTY_MS = 10_000;
/** A pipeline then takes no more, so that its connection can be checked, recalled or closed like any other. */
const LIFE_MS = 100;

interface PendingQuery {
  readonly stats: StatementStats;
  readonly isStrict: boolean;
  /** With no result, the caller leaves the read to the general sender. */
  readonly settle: (result?: pg.QueryResult) => void;
}

/**
 * One connection that carries several clients' reads without waiting for each answer. It reports only success: whatever
 * goes wrong, the read is run again by itself, where errors, retries and timeouts concern its caller alone.
 */
export class QueryPipeline {
  isOpen = true;
  private readonly pending: PendingQuery[] = [];
  private readonly openedAt = performance.now();
  private readonly watch: NodeJS.Timeout;
  private readonly stopPipelining: () => void;
  private answers = 0;
  private hasEnded = false;

  constructor(
    readonly lease: Lease,
    readonly map: ShardMap | undefined,
    oids: OidTable | undefined,
    private readonly onEnd: (pipeline: QueryPipeline) => void,
  ) {
    const { connection } = lease;
    this.stopPipelining = connection.startPipelining(this.end);
    connection.translation = oids && new OidTranslation(oids, true);
    lease.suspect = this.abandon;
    let seen = -1;
    let stalledMs = 0;
    this.watch = setInterval(() => {
      stalledMs = seen === this.answers ? stalledMs + STALL_MS : 0;
      seen = this.answers;
      if (performance.now() - this.openedAt > LIFE_MS) this.isOpen = false;
      if (stalledMs >= ABANDON_MS) this.abandon();
      else if (stalledMs === STALL_MS) this.letOthersGo();
    }, STALL_MS).unref();
  }

  get depth(): number {
    return this.pending.length;
  }

  /** A read that `isStrict` is also left to the general sender if it raises a notice, or its answer is large. */
  send(
    { text, values = [], options }: Request,
    types: pg.CustomTypesConfig,
    stats: StatementStats,
    isStrict: boolean,
  ): Promise<Answer> {
    const { connection } = this.lease;
    const cache = PreparedStatementCache.of(connection);
    return new Promise((settle) => {
      const done = (error: Error | null, result: pg.QueryResult): void => {
        this.answers++;
        this.pending.shift();
        if (error) cache.drop(stats);
        settle(error ? undefined : result);
      };
      let exchange: Exchange;
      try {
        const extras = { stored: cache.take(stats) };
        exchange = isStrict
          ? new OverflowingExchange(text, values, options, done, extras, this.overflowed)
          : new Exchange(text, values, options, done, extras);
      } catch {
        // A value that cannot be sent. The general sender reports it.
        cache.drop(stats);
        if (this.depth === 0) this.end();
        return settle(undefined);
      }
      if (this.pending.push({ stats, isStrict, settle }) > 1) connection.cork();
      connection.useTypes(types);
      connection.enqueue(exchange);
    });
  }

  readonly abandon = (): void => {
    for (const { settle } of this.pending) settle();
    void this.lease.connection.close();
    this.end();
  };

  noticed(): void {
    const [front] = this.pending;
    if (!front?.isStrict) return;
    this.penaliseFront();
    front.settle();
  }

  private readonly overflowed = (): undefined => {
    this.penaliseFront();
    this.abandon();
  };

  private penaliseFront(): void {
    const [front] = this.pending;
    if (front) front.stats.sharesFrom = performance.now() + PENALTY_MS;
  }

  private letOthersGo(): void {
    this.isOpen = false;
    this.penaliseFront();
    for (const { settle } of this.pending.slice(1)) settle();
  }

  private readonly end = (): void => {
    if (this.hasEnded) return;
    const { connection, node } = this.lease;
    this.hasEnded = true;
    this.isOpen = false;
    clearInterval(this.watch);
    this.stopPipelining();
    connection.translation = undefined;
    this.onEnd(this);
    connection.mapLock?.rest();
    node.pool.give(connection);
  };
}
