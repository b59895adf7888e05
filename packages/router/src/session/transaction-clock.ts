import { asError } from '@pgyard/errors';
import { connectionLost, isConnectionFailure } from '../nodes/connection';
import type { Shard } from '../nodes/shard';
import type { Times } from '../plan/clock/clock-use';
import type { Lease } from './lease';

/** JSON has one format, whatever DateStyle is. */
const TIMES_SQL = `select pg_catalog.to_json(pg_catalog.now()) #>> '{}', pg_catalog.to_json(pg_catalog.statement_timestamp()) #>> '{}'`;

/**
 * A transaction's `now()` is that of the first connection on which it asked for the time. Statements run there as they
 * are, so with one such shard even triggers and views agree.
 */
export class TransactionClock {
  private origin: Lease | undefined;
  private times: Times | undefined;

  /** Where statements need not be told the time. */
  get shard(): Shard | undefined {
    return this.origin?.inTransaction ? this.origin.shard : undefined;
  }

  isElsewhere(shard: string): boolean {
    return this.shard ? this.shard.name !== shard : this.times !== undefined;
  }

  askedOn(lease: Lease): void {
    if (!this.shard && !this.times) this.origin = lease;
  }

  /** The origin's connection must be idle. Only with `afresh` is the statement's time that of the running one. */
  async read(afresh: boolean): Promise<Times | undefined> {
    const { origin } = this;
    if (!origin?.inTransaction || (this.times && !afresh)) return this.times;
    try {
      const [transactionTime, statementTime] = (await origin.connection.rows(TIMES_SQL))[0] as [string, string];
      return (this.times = { transactionTime, statementTime });
    } catch (error) {
      throw isConnectionFailure(error) ? connectionLost(origin.node.name, origin.shard.name, asError(error)) : error;
    }
  }

  /** Before a connection leaves the transaction, as one to a replica may. */
  async outlive(lease: Lease): Promise<void> {
    if (lease === this.origin) await this.read(false);
  }
}
