import { leavesNothing } from '@pgyard/planner';
import type pg from 'pg';
import type { ExchangeCallback } from '../nodes/exchange';
import type { Opening } from '../nodes/opening-exchange';
import type { Lease } from '../session/lease';
import { onlyShapesRows } from '../session/request';
import type { Session } from '../session/session';
import { mayHedge } from './hedge';
import type { Job } from './job';
import { OidTranslation } from './oid-translation';
import { leaseToOpen, mustOpenAgain } from './open-with-statement';
import { conclude } from './run-alone';
import { StatementAccess } from './statement-access';

/** Hears how a statement ended. */
export type Recipient = (error: Error | undefined, result: pg.QueryResult | undefined) => void;
/** Goes on with a statement in the general way. */
export type TakeOver = (access: StatementAccess, recipient: Recipient) => void;

/** Whether a statement for one shard is sent as it is and leaves nothing in its session, as nearly all do. */
export function isDirect({ router, transaction }: Session, { effects, request, clock, plan }: Job): boolean {
  if (clock && plan.kind === 'single' && transaction?.clock.isElsewhere(plan.shard)) return false;
  if (request.ownedOnly || (request.options && !onlyShapesRows(request.options))) return false;
  return leavesNothing(effects) && (!router.options.multiplex || transaction !== undefined);
}

/**
 * The first attempt at such a statement, without the promises of the general way, which would cost a tenth of a point
 * read. It deals only with success. All else it hands over, with the answer that it has or is waiting for.
 */
export class DirectRun {
  private access: StatementAccess;
  private translation: OidTranslation | undefined;
  /** Set once the general way is waiting for the answer. */
  private relay: ExchangeCallback | undefined;

  constructor(
    private readonly session: Session,
    private readonly job: Job,
    private readonly recipient: Recipient,
    private readonly takeOver: TakeOver,
  ) {
    this.access = new StatementAccess(session, job, new Set());
  }

  start(name: string): void {
    const { session, job, access } = this;
    const { topology, schema } = session.router;
    const shard = topology.shards.get(name);
    const oids = shard?.isHome === false ? schema.oids.peek(shard) : undefined;
    session.trace?.planned(job);
    if (!shard || (!shard.isHome && !oids)) return this.giveUp();
    this.translation = oids && new OidTranslation(oids, false);

    const first = session.transaction && leaseToOpen(access, session.transaction, shard);
    if (first) return this.send(first.lease, first.opening);
    const lease = access.leaseSoon(name);
    if (!(lease instanceof Promise)) return this.send(lease);
    // To join a second shard may be to wait in a deadlock.
    if (session.transaction?.hasJoinedAny) return this.giveUp();
    lease.then(
      (arrived) => this.send(arrived),
      () => this.giveUp(),
    );
  }

  private send(lease: Lease, opening?: Opening): void {
    const { session, job } = this;
    const { connection, inTransaction } = lease;
    const { text, values, options } = job.request;
    const isHedged = mayHedge(job, lease);
    // It must be watched for a deadlock across shards, or for a replica that is too slow.
    if (inTransaction ? session.leases.all.length > 1 : isHedged && session.router.options.hedgeAfterMs !== undefined)
      return this.giveUp();
    if (isHedged) {
      lease.suspect = () => {
        this.access.isOverdue = true;
        this.handOver(lease);
      };
    }
    session.sends++;
    connection.translation = this.translation;
    connection.client._types = session.types;
    const answered: ExchangeCallback = (error, result) => {
      connection.translation = undefined;
      if (opening) this.opened(lease, opening, error, result);
      else this.answered(lease, error, result);
    };
    connection.start(text, values, options, answered, opening);
  }

  private opened(lease: Lease, opening: Opening, error: Error | null, result: pg.QueryResult): void {
    const goOn = (again: boolean): void => {
      if (!again) return this.answered(lease, error, result);
      this.access = new StatementAccess(this.session, this.job, new Set());
      this.giveUp();
    };
    const verdict = mustOpenAgain(this.access, lease, opening, error);
    if (verdict instanceof Promise) void verdict.then(goOn);
    else goOn(verdict);
  }

  private answered(lease: Lease, error: Error | null, result: pg.QueryResult): void {
    const { session, job } = this;
    if (!this.relay && (error || this.isInDoubt(lease))) this.handOver(lease);
    if (this.relay) return this.relay(error, result);
    if (!session.transaction) {
      if (job.role.role === 'replica') session.router.retries.earn();
      conclude(this.access, true);
      session.leases.end(lease);
    } else if (job.effects.writes && !lease.onReplica) session.transaction.wrote.add(lease.shard);
    this.recipient(undefined, result);
  }

  private isInDoubt(lease: Lease): boolean {
    const { session, job } = this;
    const { transactionStatus, failure } = lease.connection;
    if (failure || this.translation?.unknown) return true;
    if (session.transaction) return transactionStatus !== 'T';
    if (lease.unconfirmed || session.tracker.hasDoubts) return true;
    return job.basis !== undefined && session.router.topology.fence.doubtsAnswer(lease, job.basis.map.version);
  }

  private handOver(lease: Lease): void {
    const { session, job, translation } = this;
    const sent = new Promise<pg.QueryResult>((resolve, reject) => {
      this.relay = (error, result) => (error ? reject(error) : resolve(result));
    });
    this.access.sent = translation
      ? sent.then((result) => translation.complete(session, lease, job.request, result))
      : sent;
    lease.suspect = undefined;
    this.giveUp();
  }

  private giveUp(): void {
    this.takeOver(this.access, this.recipient);
  }
}
