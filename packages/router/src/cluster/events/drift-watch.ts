import { groupBy } from '@pgyard/errors';
import { DRIFT_FIX, type Difference } from '@pgyard/shard-map/internal';
import type { Topology } from '../map/topology';
import { compareShards, schemaVersionOf, UNFINISHED_AFTER_MS } from '../schema/compare-shards';
import type { DriftEvent } from './events';
import type { Listeners } from './listeners';

const FIRST_MS = 250;
const EVERY_MS = 2000;
/** Long enough that a commit which explained a difference has ended, or shows as unfinished. */
const CONFIRM_MS = UNFINISHED_AFTER_MS + 100;
/** With a large schema, the pause is this many times as long as the quicker of the last two looks, up to `LONGEST_PAUSE_MS`. */
const PAUSE_RATIO = 10;
const LONGEST_PAUSE_MS = 60_000;
/** While DDL keeps coming, a difference counts once this many looks in a row have found it. */
const LOOKS_DURING_DDL = 6;
const MAX_DIFFERENCES = 1000;
const MAX_NAMED = 5;

/** In the background: reports, once each, the objects whose definitions have come to differ between shards. */
export class DriftWatch {
  private timer: NodeJS.Timeout | undefined;
  private isStopped = false;
  private tookMs = 0;
  /** The schema's version at the last look, and whether that look left anything open. */
  private last = { version: '', isSettled: false };
  /** By message: how many looks in a row have found a difference that is yet to be reported. */
  private suspected = new Map<string, number>();
  private reported = new Set<string>();

  constructor(
    private readonly topology: Topology,
    private readonly listeners: Listeners,
  ) {}

  /** Once there is a map. Later calls do nothing. */
  start(): void {
    if (!this.timer) this.lookIn(FIRST_MS);
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  private lookIn(delayMs: number): void {
    if (this.isStopped) return;
    const look = async (): Promise<void> => {
      const startedAt = performance.now();
      // Nothing here may end the process, and the next look is seconds off.
      await this.look().catch(() => this.suspected.clear());
      const tookMs = performance.now() - startedAt;
      const pauseMs = Math.min(LONGEST_PAUSE_MS, Math.max(EVERY_MS, PAUSE_RATIO * Math.min(tookMs, this.tookMs)));
      this.tookMs = tookMs;
      this.lookIn(this.suspected.size > 0 ? CONFIRM_MS : pauseMs);
    };
    this.timer = setTimeout(() => void look(), delayMs).unref();
  }

  private async look(): Promise<void> {
    const { map } = this.topology;
    const shards = [...this.topology.shards.values()];
    // A move adds indexes and triggers to its two shards, and a joining shard may be incomplete.
    if (!map || map.document.move || shards.length < 2) return this.suspected.clear();
    const version = await schemaVersionOf(shards, map);
    const isQuiet = version === this.last.version;
    if (isQuiet && this.last.isSettled) return;

    const comparison = await compareShards(shards, map);
    const differences = comparison.differences.slice(0, MAX_DIFFERENCES);
    const news = differences.filter(({ message }) => !this.reported.has(message));
    const looksAt = ({ message }: Difference): number => (this.suspected.get(message) ?? 0) + 1;
    const isSure = (difference: Difference): boolean => looksAt(difference) >= (isQuiet ? 2 : LOOKS_DURING_DDL);
    const sure = news.filter(isSure);
    this.suspected = new Map(news.filter((one) => !isSure(one)).map((one) => [one.message, looksAt(one)]));
    // A difference that has been mended is news if it comes back.
    const kept = comparison.isComplete ? differences.map(({ message }) => message) : [...this.reported];
    const stillReported = kept.filter((message) => this.reported.has(message));
    this.reported = new Set([...stillReported, ...sure.map(({ message }) => message)].slice(-MAX_DIFFERENCES));
    this.last = { version, isSettled: comparison.isComplete && this.suspected.size === 0 };
    if (sure.length > 0 && !this.isStopped) this.report(sure);
  }

  private report(differences: readonly Difference[]): void {
    const events = [...groupBy(differences, ({ what }) => what)].map(([object, group]): DriftEvent => {
      const shards = group.map(({ shard }) => shard);
      return { at: Date.now(), object, shards, message: group[0]?.message ?? '', fix: DRIFT_FIX };
    });
    const named = events.slice(0, MAX_NAMED).map(({ message, shards: [, ...others] }) => {
      return others.length === 0 ? message : `${message} It also differs on ${others.join(', ')}.`;
    });
    const more = events.length > MAX_NAMED ? ' "pgyard doctor" lists more.' : '';
    process.emitWarning(`the shards' schemas differ: ${named.join(' ')}${more}`, {
      code: 'PGYARD_SCHEMA_DRIFT',
      detail: `hint: ${DRIFT_FIX}`,
    });
    for (const event of events) this.listeners.tell('drift', event);
  }
}
