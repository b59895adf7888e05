import { asError, YardError } from '@pgyard/errors';
import { NO_ROUTE, type Statement } from '@pgyard/planner';
import type { RowMemory } from '../cluster/rows/row-memory';
import type { IdBlocks } from '../cluster/schema/id-blocks';
import type { CommitContext } from '../commit/two-phase';
import { commandResult } from '../driver/results';
import { Attempt, type AttemptContext } from '../executors/attempt/attempt';
import { sharesInCrowd } from '../executors/attempt/outlet';
import { RetryBudget } from '../executors/attempt/retry-budget';
import type { Runner } from '../executors/attempt/runner';
import { changesSeveralById, runById } from '../executors/by-id/run-by-id';
import { Search } from '../executors/by-id/search';
import { changesIndexStepwise, withClaimsFollowing } from '../executors/ddl/follow-index';
import { Multiplexer } from '../executors/multiplex/multiplexer';
import { countRun, statsAsText } from '../executors/prepared/statement-stats';
import { runPlan } from '../executors/run-plan';
import { DirectSend, isDirect, type DirectExits } from '../executors/single/direct-send';
import { needsFollowUp } from '../executors/single/needs-follow-up';
import { runWrite } from '../executors/write/run-write';
import { WriteRun } from '../executors/write/write-run';
import type { Job } from '../session/job';
import { withText, type Answer, type Recipient, type Request } from '../session/request';
import type { Session } from '../session/session';
import { afterStatement, confirmAnswer, type Failure } from './after-statement';
import { answerInFull, mustAnswerInFull } from './answer-in-full';
import { answerSequenceCalls } from './answer-sequence-calls';
import { callOf, type Call } from './call';
import { catchDuplicate } from './catch-duplicate';
import { withClaimsAhead } from './claim-ahead';
import { controlTransaction } from './control-transaction';
import { directGuess } from './direct-guess';
import { expandExecute } from './execute-prepared';
import { findCursor } from './find-cursor';
import { Jobs } from './jobs';
import { needsOwnTransaction, withinOwnTransaction } from './own-transaction';
import { mayMeetCopies, pastCopies } from './past-copies';
import type { PlanCache } from './plan-cache';
import { withCancelRelayed } from './relay-cancel';
import { withReplanning } from './replan';
import { retry } from './retry';
import { mustSplit, runScript } from './run-script';
import { readSettingsBefore, setsOnSeveralShards } from './settings-source';
import { hasCopyStream, withCopyStream } from './with-copy-stream';
import type { EndContext } from '../commit/end-transaction';
import { RelatedRows } from './related-rows';

/** A job that is ready to send, or the answer to come once a stage has had to wait or has taken the statement over. */
type Step = Job | Promise<Answer>;

/**
 * A statement's way, from top to bottom. Stages 1 to 5 call the next one at once unless they must wait, so a statement
 * that needs nothing of them is on its way, without a promise, before `start` returns.
 */
export class Pipeline {
  private readonly context: AttemptContext & EndContext;
  private readonly related: RelatedRows;
  private readonly jobs: Jobs;
  private readonly multiplexer = new Multiplexer();
  private readonly runner: Runner = {
    run: (session, request) => this.execute(session, this.analyse(session, request)),
    runJob: (session, job) => this.transact(session, job),
    plan: (session, request) =>
      this.jobs.load({ session, request, statement: this.plans.statements.get(request.text), route: NO_ROUTE }),
  };

  constructor(
    context: CommitContext,
    private readonly plans: PlanCache,
    private readonly ids: IdBlocks,
    rows: RowMemory,
  ) {
    this.related = new RelatedRows(context.topology, this.runner);
    this.context = { ...context, retries: new RetryBudget(), rows, lastSteps: this.related };
    this.jobs = new Jobs(plans);
  }

  /** Runs one of the application's own calls. It may throw, and tells the recipient nothing before it returns. */
  start(session: Session, request: Request, recipient: Recipient): void {
    session.leases.endReservation();
    const matched = this.jobs.match(session, request);
    const step = matched ? this.admit(session, matched) : this.analyse(session, request);
    if (step instanceof Promise) return report(step, recipient);
    if (isDirect(session, step)) return this.sendDirectly(session, step, step.plan.shard, recipient);
    const goOn = (job: Job): void => report(this.execute(session, job), recipient);
    if (step.plan.kind !== 'by-id') return goOn(step);
    directGuess(this.context, session, step, step.plan, recipient, {
      sendDirectly: (job, shard, next) => this.sendDirectly(session, job, shard, next),
      search: goOn,
    });
  }

  statementOf(session: Session, request: Request): Statement {
    return this.jobs.statementOf(session, request);
  }

  /** What a query would be run as. */
  async planOf(session: Session, request: Request): Promise<Job> {
    return this.jobs.make(callOf(session, request, this.statementOf(session, request)));
  }

  /** 1. Analyse: from a text to what it says. */
  private analyse(session: Session, request: Request): Step {
    if (!this.plans.isReady) {
      const loading = this.plans.makeReady(request.arrivedAt);
      return session.running.wait('the map', loading).then(() => this.runner.run(session, request));
    }
    const statement = this.jobs.statementOf(session, request);
    if (!hasCopyStream(request, statement)) return this.control(session, request, statement);
    return withCopyStream(request, statement, () => this.execute(session, this.control(session, request, statement)));
  }

  /** 2. Control: splits scripts, and answers the statements that begin and end transactions. */
  private control(session: Session, request: Request, statement: Statement): Step {
    session.trace?.analysed(statement);
    if (session.failure) return answerBroken(session.failure, statement);
    try {
      const call = callOf(session, request, statement);
      session.leases.endReservation();
      const answer = mustSplit(call)
        ? (catchDuplicate(call, this.context.topology.map, this.runner) ??
          runScript(this.context, call, (part, parsed) => this.execute(session, this.control(session, part, parsed))))
        : controlTransaction(this.context, call);
      return answer ? orRefuse(call, answer) : this.rewrite(call);
    } catch (error) {
      return refuse({ session, request }, error);
    }
  }

  /** 3. Rewrite: with sharding, EXECUTE, currval() and lastval() become statements that can be planned, and cursors are found. */
  private rewrite(call: Call): Step {
    const { session, route } = call;
    const rewriting =
      session.options.sharding && (expandExecute(call) ?? answerSequenceCalls(call, this.jobs) ?? findCursor(call));
    if (!rewriting) return this.plan(call);
    return orRefuse(call, rewriting).then((other) =>
      other ? this.runner.run(session, Object.assign(other, { route })) : this.execute(session, this.plan(call)),
    );
  }

  /** 4. Plan: looks up the statement's names, and decides on its shards and on primary or replica. */
  private plan(call: Call): Step {
    const { session } = call;
    try {
      const job = this.jobs.make(call);
      if (!(job instanceof Promise)) return this.admit(session, job);
      return orRefuse(call, job).then((loaded) => this.execute(session, this.admit(session, loaded)));
    } catch (error) {
      return refuse(call, error);
    }
  }

  /** 5. Admit: the last stage before any sender is chosen. Each statement that has been planned comes by here. */
  private admit(session: Session, job: Job): Step {
    const { plan, effects, request, route } = job;
    if (plan.kind === 'reworded') return this.analyse(session, Object.assign(withText(request, plan.text), { route }));
    session.trace?.planned(job);
    if (session.outlet && request === session.outlet.request) session.outlet.job = job;
    if (effects.sequences.sets) this.ids.forget();
    if (mustAnswerInFull(job)) return answerInFull(session, job, this.runner);
    return effects.cancelsBackend ? withCancelRelayed(session, job, () => this.execute(session, job)) : job;
  }

  /** 6. Execute: with sharding, a statement that meets a newer map starts again from stage 1. Related rows follow. */
  private execute(session: Session, step: Step): Promise<Answer> {
    if (step instanceof Promise) return step;
    if (!session.options.sharding) return this.transact(session, step);
    return this.toTheEnd(session, step, () => this.transact(session, step));
  }

  private toTheEnd(session: Session, job: Job, run: () => Promise<Answer>): Promise<Answer> {
    return this.related.around(session, job, () => withReplanning(session, job, this.runner, this.related, run));
  }

  /** 7. Transact: makes several steps atomic, and takes a write or a search by id apart into jobs that come back here. */
  private transact(session: Session, job: Job): Promise<Answer> {
    if (!session.transaction && needsFollowUp(job))
      return withinOwnTransaction(this.context, session, job, () => this.transact(session, job));
    // One row by id is changed in one step, which gets a transaction if it needs one.
    if (!session.transaction && (job.plan.kind === 'by-id' ? changesSeveralById(job.plan) : needsOwnTransaction(job))) {
      const usual = (): Promise<Answer> =>
        withinOwnTransaction(this.context, session, job, () => this.transact(session, job));
      return (
        withClaimsAhead(this.context, job, (ahead) => this.send(this.beforeStatement(session, ahead)), usual) ?? usual()
      );
    }
    if (job.plan.kind === 'by-id') return runById(new Search(this.context, session, job, job.plan, this.runner));
    if (job.plan.kind === 'write')
      return runWrite(new WriteRun(session, job, job.plan, this.context.topology, this.runner));
    const send = (): Promise<Answer> => this.sendMultiplexed(this.beforeStatement(session, job));
    if (changesIndexStepwise(job)) return withClaimsFollowing(session, job, this.runner, send);
    if (mayMeetCopies(job)) return pastCopies(this.context.topology, session, job, this.runner, send);
    return (job.claims ?? job.request.isById) && isDirect(session, job) ? this.sendWithBegin(session, job) : send();
  }

  /** The direct sender can put an own transaction's BEGIN in the same packet, and spares a search by id its promises. */
  private sendWithBegin(session: Session, job: Job & { plan: { kind: 'single' } }): Promise<Answer> {
    const exits: DirectExits = {
      ...this.directExits,
      handOver: (attempt, recipient) => report(this.send(attempt), recipient),
    };
    return new Promise((resolve, reject) => {
      const recipient: Recipient = (error, result) => (error ? reject(error) : resolve(result));
      new DirectSend(this.beforeStatement(session, job), recipient, exits).start(job.plan.shard);
    });
  }

  /** 8. Send. Each of the three senders starts from this, and ends with `afterStatement`. */
  private beforeStatement(session: Session, job: Job): Attempt {
    const attempt = new Attempt(this.context, session, job);
    if (attempt.transaction) return attempt;
    if (job.role.role === 'replica') this.context.retries.earn();
    const { key } = session.leases.settings;
    if (session.options.multiplex || job.request.isReused) attempt.stats = countRun(job, key);
    else if (sharesInCrowd(session, job)) attempt.stats = statsAsText(job, key);
    return attempt;
  }

  /** The direct sender, which `start` chooses, has no use for stages 6 and 7 unless it hands its attempt over. */
  private sendDirectly(session: Session, job: Job, shard: string, recipient: Recipient): void {
    new DirectSend(this.beforeStatement(session, job), recipient, this.directExits).start(shard);
  }

  private readonly directExits: DirectExits = {
    succeeded: (attempt, result, recipient) => {
      const answer = afterSuccess(attempt, result);
      return answer instanceof Promise ? report(answer, recipient) : recipient(undefined, answer);
    },
    handOver: (attempt, recipient) => {
      const answer = this.toTheEnd(attempt.session, attempt.job, () => this.send(attempt));
      report(answer, recipient);
    },
  };

  /** The multiplexer shares a connection among quick reads. It too deals only with success. */
  private sendMultiplexed(attempt: Attempt): Promise<Answer> {
    const { session, job, stats } = attempt;
    const shared =
      stats && (session.options.multiplex || sharesInCrowd(session, job)) && this.multiplexer.read(attempt);
    return shared
      ? shared.then((result) => (result ? afterSuccess(attempt, result) : this.send(attempt)))
      : this.send(attempt);
  }

  /** The general sender runs any plan, and again elsewhere when that is certainly safe. */
  private async send(first: Attempt): Promise<Answer> {
    for (let attempt = first; ;) {
      let result: Answer;
      let failure: Failure | undefined;
      try {
        const settings = setsOnSeveralShards(attempt.job) ? await readSettingsBefore(attempt) : undefined;
        result = await runPlan(attempt, this.runner);
        await confirmAnswer(attempt, settings);
      } catch (error) {
        failure = { error };
      }
      if (attempt.isWaiting) await attempt.settled();
      await afterStatement(attempt, failure);
      if (!failure) return result;
      attempt = await retry(attempt, failure.error, this.plans);
    }
  }
}

function afterSuccess(attempt: Attempt, result: Answer): Answer | Promise<Answer> {
  const { plan } = attempt.job;
  if (plan.kind === 'single') attempt.noteAnswer(plan.shard, result);
  return afterStatement(attempt)?.then(() => result) ?? result;
}

function answerBroken(cause: Error, { action }: Statement): Promise<Answer> {
  // Nothing is left to roll back, and an error here would hide the one that the caller is handling.
  if (action.kind === 'rollback') return Promise.resolve(commandResult('ROLLBACK'));
  // The message is pg's, which programs match on. The code is that of a loss in mid-statement.
  const message = 'Client has encountered a connection error and is not queryable';
  const hint = 'any open transaction was rolled back. Release the client and take another.';
  return Promise.reject(new YardError('PGYARD_CONNECTION_LOST', message, hint, { cause }));
}

/** What one server would have run is missing from the transaction, so that must not commit. */
async function refuse({ session, request }: Pick<Call, 'session' | 'request'>, error: unknown): Promise<never> {
  if (request.state !== 'abandoned') await session.transaction?.fail();
  throw error;
}

function orRefuse<T>(call: Call, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => refuse(call, error));
}

function report(running: Promise<Answer>, recipient: Recipient): void {
  running.then(
    (result) => recipient(undefined, result),
    (error: unknown) => recipient(asError(error), undefined),
  );
}
