import type { Consistency, Pool, PoolConfig as YardConfig, Route } from '@pgyard/router';
import type {} from 'knex';
import type pg from 'pg';

export interface RouteMethods<Self> {
  /** Runs a read on the primary. */
  onPrimary(): Self;
  /** Runs a read on a replica that is fresh enough. Writes go to the primary all the same. */
  onReplica(): Self;
  /** How fresh a read must be. */
  consistency(consistency: Consistency, options?: Pick<Route, 'maxLagMs'>): Self;
  /** Declares that all the sharded rows involved are on the shard that owns this key. */
  shardKey(key: NonNullable<Route['key']>): Self;
}

/* eslint-disable @typescript-eslint/no-namespace, @typescript-eslint/no-empty-object-type, @typescript-eslint/no-explicit-any -- must repeat Knex's own declarations */
declare module 'knex' {
  namespace Knex {
    interface QueryInterface<TRecord extends {} = any, TResult = any> extends RouteMethods<
      Knex.QueryBuilder<TRecord, TResult>
    > {}
    interface Raw<TResult = any> extends RouteMethods<Knex.Raw<TResult>> {}
    interface TransactionConfig {
      /** Holds for each statement of the transaction. */
      route?: Route | undefined;
    }
    interface PgConnectionConfig extends Omit<YardConfig, keyof pg.ClientConfig> {}
    // The union that types `connection` cannot be added to. This is a member of it that a Pool does not contradict.
    interface MariaSqlConnectionConfig {
      withRoute?: Pool['withRoute'];
    }
  }
}
