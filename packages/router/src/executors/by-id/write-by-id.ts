import { NO_SEQUENCES, type ByIdWrite } from '@pgyard/planner';
import { canonicalKey, type ShardKey, type ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { FoundBy } from '../../cluster/events/events';
import { MapChanged } from '../../cluster/map/map-changed';
import { TEXT_ROWS, type TextRows } from '../../driver/connection';
import type { Job } from '../../session/job';
import { sameOnEach } from '../write/in-place';
import { countOf, onShard, REASONS, type Guess } from './guess';
import { unasked, type Search } from './search';

/** Shards that have not been sent the write, and how many of its rows they were seen to have. */
interface Located extends Guess {
  readonly count: number;
}

/**
 * An UPDATE or DELETE by id. The shards that it is not sure of are only read. So one row is sent the write on one shard
 * at a time, and on no other once it has been changed: wherever it goes meanwhile, it is changed once. A write of several
 * rows is inside a transaction, whose locks keep those that it has changed in place.
 */
export class WriteById {
  private readonly written = new Set<ShardName>();
  private result: pg.QueryResult | undefined;
  private changed = 0;
  private lastBy: FoundBy | undefined;

  constructor(
    private readonly search: Search,
    private readonly way: ByIdWrite,
  ) {}

  async run(): Promise<pg.QueryResult> {
    const { search, way } = this;
    const { missed } = search.job;
    if (missed) this.record({ shards: [missed.shard], by: missed.by }, missed.result);
    const guess = missed || way.locatesFirst ? undefined : (search.firstGuess() ?? (await search.secondGuess()));
    if (guess) await this.write(guess);
    // Each turn writes on a shard more, so this ends.
    for (let wanted = search.plan.values.length; this.changed < wanted;) {
      const located = await this.locate().catch((error: unknown) => this.unlessSettled(error));
      if (!located?.count) break;
      // A row that is being given another key may have been seen on both its shards.
      wanted = Math.min(search.plan.values.length, this.changed + located.count);
      await this.write(located);
    }
    // A server must still check the statement, say which columns it returns, and fire its statement triggers.
    return this.result ?? this.write({ shards: [search.anyShard()], by: 'every-shard' });
  }

  private async write(guess: Guess): Promise<pg.QueryResult> {
    const { search } = this;
    const { job, session } = search;
    const { sends } = session;
    const [shard, another] = guess.shards;
    search.foundBy(guess.by);
    const result = await search.run(
      shard !== undefined && another === undefined
        ? onShard(job, shard, guess.by)
        : { ...job, plan: { ...sameOnEach(guess.shards, job.request), kind: 'parts', reason: REASONS[guess.by] } },
    );
    // It has left nothing, so the statement can still be planned again.
    if (countOf(result) === 0 && !this.way.locatesFirst) session.sends = sends;
    return this.record(guess, result);
  }

  private record({ shards, by }: Guess, result: pg.QueryResult): pg.QueryResult {
    for (const shard of shards) this.written.add(shard);
    this.lastBy = by;
    this.changed += countOf(result);
    const rows = this.result && [...(this.result.rows as unknown[]), ...(result.rows as unknown[])];
    return (this.result = rows ? Object.assign(result, { rows, rowCount: this.changed }) : result);
  }

  /** Reads shards, the likeliest first, until all the values are accounted for. */
  private async locate(): Promise<Located> {
    const { search, written, lastBy } = this;
    const { column, values } = search.plan;
    const job = this.locatingJob();
    const [asked, shards, seen] = [new Set<ShardName>(), new Set<ShardName>(), new Set<ShardKey>()];
    const deleted = search.job.sightings?.deletes ? this.changed : 0;
    let [count, by] = [0, 'every-shard' as FoundBy];
    const finds = async (guess: Guess | undefined): Promise<boolean> => {
      if (!guess) return false;
      search.foundBy((by = guess.by));
      for (const { shard, result } of await search.ask(unasked(guess, asked), job)) {
        for (const [text] of result.rows as TextRows) {
          const value = canonicalKey(column.type, text) ?? text ?? '';
          search.context.rows.remember(column, value, shard);
          seen.add(value);
          if (written.has(shard)) continue;
          shards.add(shard);
          count++;
        }
      }
      return seen.size + deleted >= values.length;
    };
    // Most often the row was there, and the statement's other conditions passed it over.
    const isLikelyThere = lastBy !== undefined && lastBy !== 'transaction';
    if (!isLikelyThere) for (const shard of written) asked.add(shard);
    const first = isLikelyThere ? { shards: [...written], by: lastBy } : search.firstGuess();
    if (!(await finds(first)) && !(await finds(await search.secondGuess()))) await finds(search.everyShard());
    return { shards: [...shards], by, count };
  }

  private locatingJob(): Job {
    const { job, plan } = this.search;
    const values = [plan.values.map(String)];
    return {
      ...job,
      request: { ...job.request, text: this.way.locateSql, values, options: TEXT_ROWS, exactDespite: undefined },
      effects: { ...job.effects, writes: false, sequences: NO_SEQUENCES },
      clock: undefined,
      claims: undefined,
      sightings: undefined,
    };
  }

  /** A statement that has run where its rows were must not be planned again, as its triggers would fire twice. */
  private unlessSettled(error: unknown): undefined {
    if (error instanceof MapChanged && this.result && this.way.locatesFirst) return undefined;
    throw error;
  }
}
