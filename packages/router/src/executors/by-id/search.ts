import type { ByIdPlan } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { FoundBy } from '../../cluster/events/events';
import type { Job } from '../../session/job';
import type { Session } from '../../session/session';
import type { AttemptContext } from '../attempt/attempt';
import type { Runner } from '../attempt/runner';
import type { ShardAnswer, ShardAnswers } from './ask-each';
import { firstGuess, isWorthLookingUp, onShard, REASONS, recall, type Guess } from './guess';
import { lookUp } from './look-up';

/** One statement's search for its rows. Each of its steps is a job of its own. */
export class Search {
  private lookedUp: Promise<Guess | undefined> | undefined;

  constructor(
    readonly context: AttemptContext,
    readonly session: Session,
    readonly job: Job,
    readonly plan: ByIdPlan,
    private readonly runner: Runner,
  ) {}

  firstGuess(): Guess | undefined {
    return firstGuess(this.context.rows, this.plan, this.session.transaction);
  }

  /** By the stored index, which is read once at most. */
  secondGuess(): Promise<Guess | undefined> | undefined {
    return this.plan.lookup && (this.lookedUp ??= this.lookUp());
  }

  async run(job: Job): Promise<pg.QueryResult> {
    return (await this.runner.runJob(this.session, job)) as pg.QueryResult;
  }

  /** For a job that changes nothing, so the statement can still be planned again after it. */
  async ask({ shards, by }: Guess, job = this.job): Promise<readonly ShardAnswer[]> {
    const { session } = this;
    const { sends } = session;
    const [shard, another] = shards;
    if (shard === undefined) return [];
    try {
      if (another === undefined) return [{ shard, result: await this.run(onShard(job, shard, by)) }];
      const plan = { kind: 'ask-each', shards, reason: REASONS[by] } as const;
      return ((await this.run({ ...job, plan })) as ShardAnswers).answers;
    } finally {
      session.sends = sends;
    }
  }

  everyShard(): Guess {
    return { shards: this.plan.shards, by: 'every-shard' };
  }

  /** For a statement whose rows are nowhere: one that its transaction need not join, if there is one. */
  anyShard(): ShardName {
    const { shards } = this.plan;
    const joined = this.session.transaction?.lastShard?.name;
    return shards.find((shard) => shard === joined) ?? shards[0] ?? this.session.home.name;
  }

  foundBy(by: FoundBy): void {
    this.session.trace?.found(by);
  }

  private async lookUp(): Promise<Guess | undefined> {
    const { context, session, job, plan } = this;
    const index = plan.lookup;
    // The memory of a single value has been tried by now, and was wrong.
    const known = plan.values.map((value) => plan.values.length > 1 && recall(context.rows, plan, value));
    const values = plan.values.filter((_, at) => !known[at]);
    if (!index || !isWorthLookingUp(plan, values.length)) return undefined;
    const found = job.lookedUp
      ? [job.lookedUp]
      : await Promise.all(values.map((value) => lookUp(context.topology, session, job, index, value)));
    if (found.some((own) => own.length === 0)) return undefined;
    const likely = [...known, ...found.flat()];
    const shards = plan.shards.filter((shard) => likely.includes(shard));
    return shards.length > 0 ? { shards, by: 'lookup' } : undefined;
  }
}

/** The guess, less the shards that have been asked. Those that are left then count as asked. */
export function unasked({ shards, by }: Guess, asked: Set<ShardName>): Guess {
  const left = shards.filter((shard) => !asked.has(shard));
  for (const shard of left) asked.add(shard);
  return { shards: left, by };
}
