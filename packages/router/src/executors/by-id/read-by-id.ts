import type { CountedRead, GatedRead } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { unnamed } from '../../driver/query-options';
import type { Job } from '../../session/job';
import type { ShardAnswer } from './ask-each';
import { isWhole, REASONS, type Guess } from './guess';
import { unasked, type Search } from './search';

/** Any shard that lacks the row gives the answer that one server without it would. */
export async function readOneRow(search: Search): Promise<pg.QueryResult> {
  const { found, last } = await askUntilRows(search, search.job, true);
  return (found ?? last)?.result as pg.QueryResult;
}

export async function readGated(search: Search, { sql, hasFixedRows, otherwise }: GatedRead): Promise<pg.QueryResult> {
  const { job, plan, context } = search;
  const { request } = job;
  const values = [...(request.values ?? []), plan.values.map(String)];
  const gated = { ...job, request: { ...request, text: sql, values, options: unnamed(request.options) } };
  const isSingle = plan.values.length === 1;
  const { found } = await askUntilRows(search, gated, isSingle);
  if (found) {
    for (const value of plan.values) context.rows.remember(plan.column, value, found.shard);
    return found.result;
  }
  if (!isSingle || !hasFixedRows) return search.run({ ...job, plan: otherwise });
  const [any] = await search.ask({ shards: [search.anyShard()], by: 'every-shard' });
  return any?.result as pg.QueryResult;
}

export async function readCounted(search: Search, { otherwise }: CountedRead): Promise<pg.QueryResult> {
  const { job, plan } = search;
  const tryOn = async (guess: Guess | undefined): Promise<pg.QueryResult | undefined> => {
    if (!guess || guess.shards.length === plan.shards.length) return undefined;
    const { shards, by } = guess;
    search.foundBy(by);
    const result =
      shards.length === 1
        ? (await search.ask(guess))[0]?.result
        : await search.run({ ...job, plan: { ...otherwise, shards, reason: REASONS[by] } });
    return result && isWhole(plan, result) ? result : undefined;
  };
  const whole =
    (job.missed ? undefined : await tryOn(search.firstGuess())) ?? (await tryOn(await search.secondGuess()));
  if (whole) return whole;
  search.foundBy('every-shard');
  return search.run({ ...job, plan: otherwise });
}

/**
 * Asks the likely shards, and then the others, until one gives rows. Unless it `isSingle` value, the rows are seldom all
 * on one shard, so only a guess that says so is tried.
 */
async function askUntilRows(
  search: Search,
  job: Job,
  isSingle: boolean,
): Promise<{ found?: ShardAnswer; last?: ShardAnswer }> {
  const { missed } = search.job;
  const asked = new Set<ShardName>(missed && [missed.shard]);
  let last: ShardAnswer | undefined = missed;
  const tryOn = async (guess: Guess | undefined): Promise<ShardAnswer | undefined> => {
    if (!guess || (!isSingle && guess.shards.length > 1)) return undefined;
    search.foundBy(guess.by);
    const answers = await search.ask(unasked(guess, asked), job);
    last = answers[0] ?? last;
    // A row that has just been given another key may have been seen on both its shards.
    return answers.find(({ result }) => result.rows.length > 0);
  };
  const found =
    (missed ? undefined : await tryOn(search.firstGuess())) ??
    (await tryOn(await search.secondGuess())) ??
    (await tryOn(search.everyShard()));
  if (!found) search.foundBy('every-shard');
  return { found, last };
}
