import type { Consistency, Pool, PoolConfig as YardConfig, Route } from '@pgyard/router';
import type {} from 'knex';
import type pg from 'pg';

/** The methods that importing `pgyard/knex` adds to Knex's query builders and raw queries. */
export interface RouteMethods<Self> {
  /** Runs a read on the primary. */
  onPrimary(): Self;
  /** Runs a read on a replica that is fresh enough. Writes go to the primary all the same. */
  onReplica(): Self;
  /** Sets how fresh a read must be. `maxLagMs` is the most that a replica may lag, in ms. Default: the pool's. */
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
      /** The route of every statement in the transaction. Default: each is routed as usual. */
      route?: Route | undefined;
    }
    interface PgConnectionConfig extends Omit<YardConfig, keyof pg.ClientConfig> {}
    // Lets a Pool pass as `connection`: that union cannot be extended, and a Pool contradicts nothing in this member.
    interface MariaSqlConnectionConfig {
      withRoute?: Pool['withRoute'];
    }
  }
}
