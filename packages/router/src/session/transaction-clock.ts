import { settleAll } from '@pgyard/errors';
import type { Times } from '@pgyard/planner';
import { located } from '../cluster/nodes/failures';
import type { Lease } from '../cluster/nodes/lease';
import type { Shard } from '../cluster/nodes/shard';

/** JSON has one format, whatever DateStyle is. */
const TIMES_SQL = `select pg_catalog.to_json(pg_catalog.now()) #>> '{}', pg_catalog.to_json(pg_catalog.statement_timestamp()) #>> '{}',
  extract(epoch from pg_catalog.now())`;

/**
 * A transaction's `now()` is that of the first connection on which it asked for the time. Statements run there as they
 * are, so with one such shard even triggers and views agree.
 */
export class TransactionClock {
  private origin: Lease | undefined;
  private firstAsker: object | undefined;
  private times: Times | undefined;

  /** Where statements need not be told the time. */
  get shard(): Shard | undefined {
    return this.origin?.inTransaction ? this.origin.shard : undefined;
  }

  isElsewhere(shard: string): boolean {
    return this.shard ? this.shard.name !== shard : this.times !== undefined;
  }

  askedOn(lease: Lease, statement: object): void {
    if (!this.shard && !this.times) [this.origin, this.firstAsker] = [lease, statement];
  }

  wasFirstAskedBy(statement: object): boolean {
    return !this.times && this.firstAsker === statement;
  }

  /** Only before the time has been used. No view or function on these shards then finds it to lie in the future. */
  async takeEarliest(leases: readonly Lease[]): Promise<Times | undefined> {
    const [earliest] = (await settleAll(leases.map(readingOn))).sort((a, b) => a.epoch - b.epoch);
    if (earliest) [this.origin, this.times] = [earliest.lease, earliest.times];
    return this.times;
  }

  /** The origin's connection must be idle. Only with `afresh` is the statement's time that of the running one. */
  async read(afresh: boolean): Promise<Times | undefined> {
    const { origin } = this;
    if (!origin?.inTransaction || (this.times && !afresh)) return this.times;
    return (this.times = (await readingOn(origin)).times);
  }

  /** Before a connection leaves the transaction, as one to a replica may. */
  async outlive(lease: Lease): Promise<void> {
    if (lease === this.origin) await this.read(false);
  }
}

async function readingOn(lease: Lease): Promise<{ lease: Lease; times: Times; epoch: number }> {
  try {
    const [row] = await lease.connection.rows(TIMES_SQL);
    const [transactionTime, statementTime, epoch] = row as [string, string, string];
    return { lease, times: { transactionTime, statementTime }, epoch: Number(epoch) };
  } catch (error) {
    throw located(error, lease);
  }
}
