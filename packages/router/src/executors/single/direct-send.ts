import { leavesNothing } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { expectsClaims } from '../../claims/expect-claims';
import type { Lease } from '../../cluster/nodes/lease';
import type { ExchangeCallback, Opening } from '../../driver/exchange';
import { onlyShapesRows } from '../../driver/query-options';
import type { Job } from '../../session/job';
import type { Recipient } from '../../session/request';
import type { Session } from '../../session/session';
import type { Attempt } from '../attempt/attempt';
import { overflowOf, sharesInCrowd } from '../attempt/outlet';
import { leaseToOpen, mustOpenAgain } from './begin-with-statement';
import { mayHedge } from './hedge';
import { needsFollowUp } from './needs-follow-up';
import { OidTranslation } from './oid-translation';

/** Where the pipeline goes on after a direct send. */
export interface DirectExits {
  succeeded(attempt: Attempt, result: pg.QueryResult, recipient: Recipient): void;
  /** The attempt has the answer that it got or is waiting for, if it was sent. */
  handOver(attempt: Attempt, recipient: Recipient): void;
}

/** Whether a query is sent to one shard as it is and leaves nothing in its session, as nearly all do. */
export function isDirect(session: Session, job: Job): job is Job & { plan: { kind: 'single' } } {
  const { options, transaction } = session;
  const { statement, effects, request, clock, plan } = job;
  if (plan.kind !== 'single' || statement.action.kind !== 'query' || request.submittable) return false;
  if (needsFollowUp(job)) return false;
  if (effects.sequences.reads || (clock && transaction?.clock.isElsewhere(plan.shard))) return false;
  if (effects.writes && (!transaction || job.basis?.map.document.move) && expectsClaims(job)) return false;
  if (request.ownedOnly || request.exactDespite || (request.options && !onlyShapesRows(request.options))) return false;
  if (!transaction && (options.multiplex || request.isReused || sharesInCrowd(session, job))) return false;
  return leavesNothing(effects);
}

/**
 * The first attempt at such a statement, without the promises of the general sender, which would cost a tenth of a
 * point read. It deals only with success, and hands all else over.
 */
export class DirectSend {
  private translation: OidTranslation | undefined;
  /** Set once the general sender is waiting for the answer. */
  private relay: ExchangeCallback | undefined;

  constructor(
    private attempt: Attempt,
    private readonly recipient: Recipient,
    private readonly exits: DirectExits,
  ) {}

  start(name: ShardName): void {
    const { attempt } = this;
    const { session, transaction } = attempt;
    const shard = attempt.topology.shards.get(name);
    const oids = shard?.isHome === false ? session.schema.shared.oids.peek(shard) : undefined;
    if (!shard || (!shard.isHome && !oids)) return this.giveUp();
    this.translation = oids && new OidTranslation(oids, false);
    const first = transaction && leaseToOpen(attempt, transaction, shard);
    if (first) return this.send(first.lease, first.opening);
    const lease = attempt.leaseSoon(name);
    if (!(lease instanceof Promise)) return this.send(lease);
    // To join a second shard may be to wait in a deadlock.
    if (transaction?.hasJoinedAny) return this.giveUp();
    lease.then(
      (arrived) => this.send(arrived),
      () => this.giveUp(),
    );
  }

  private send(lease: Lease, opening?: Opening): void {
    const { session, job } = this.attempt;
    const { connection, inTransaction } = lease;
    const { text, values, options } = job.request;
    const isHedged = mayHedge(this.attempt, lease);
    // It must be watched for a deadlock across shards, or for a replica that is too slow.
    if (inTransaction ? session.leases.all.length > 1 : isHedged && session.options.hedgeAfterMs !== undefined)
      return this.giveUp();
    if (isHedged) {
      lease.suspect = () => {
        this.attempt.isOverdue = true;
        this.handOver(lease);
      };
    }
    session.sends++;
    connection.translation = this.translation;
    connection.useTypes(session.types);
    const answered: ExchangeCallback = (error, result) => {
      connection.translation = undefined;
      if (opening) this.opened(lease, opening, error, result);
      else this.answered(lease, error, result);
    };
    connection.start(text, values, options, answered, opening && { opening }, overflowOf(this.attempt, lease));
  }

  private opened(lease: Lease, opening: Opening, error: Error | null, result: pg.QueryResult): void {
    const goOn = (again: boolean): void => {
      if (!again) return this.answered(lease, error, result);
      this.attempt = this.attempt.next();
      this.giveUp();
    };
    const verdict = mustOpenAgain(this.attempt, lease, opening, error);
    if (verdict instanceof Promise) void verdict.then(goOn);
    else goOn(verdict);
  }

  private answered(lease: Lease, error: Error | null, result: pg.QueryResult): void {
    const { attempt } = this;
    const { transaction } = attempt;
    const isDue = transaction !== undefined && (transaction.claims.isDue || transaction.work.isWatchful);
    const needsMore = this.translation?.unknown || isDue || attempt.doubtsAnswer(lease);
    if (!this.relay && (error || needsMore)) this.handOver(lease);
    if (this.relay) this.relay(error, result);
    else this.exits.succeeded(attempt, result, this.recipient);
  }

  private handOver(lease: Lease): void {
    const { attempt, translation } = this;
    const sent = new Promise<pg.QueryResult>((resolve, reject) => {
      this.relay = (error, result) => (error ? reject(error) : resolve(result));
    });
    attempt.sent = translation
      ? sent.then((result) => translation.complete(attempt.session, lease, attempt.job.request, result))
      : sent;
    lease.suspect = undefined;
    this.giveUp();
  }

  private giveUp(): void {
    this.exits.handOver(this.attempt, this.recipient);
  }
}
