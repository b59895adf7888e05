import { sqlStateOf } from '@pgyard/errors';
import type { ShardName } from '@pgyard/shard-map';
import type { Recalling } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import { queryable } from '../../cluster/nodes/control';
import type { Lease } from '../../cluster/nodes/lease';
import type { ConnectionOwner, TextRows } from '../../driver/connection';
import type { Attempt } from '../attempt/attempt';
import { forgetReads, recallRead } from './catalog-reads';

/** Undefined table, object, function, column and schema. */
const MISSING = ['42P01', '42704', '42883', '42703', '3F000'];
const ROLE_LOOKUPS = ['get_role_oid', 'get_rolespec_tuple'];

/** A DDL statement's connection to one shard. */
export class Site {
  readonly db: Recalling;

  private constructor(
    private readonly attempt: Attempt,
    readonly shard: ShardName,
    readonly lease: Lease,
  ) {
    const db = queryable(lease.connection);
    this.db = {
      query: (sql, values) => {
        forgetReads(attempt, shard);
        return db.query(sql, values);
      },
      recall: (key, read) => recallRead(attempt, shard, key, () => read(db)),
    };
  }

  static async open(attempt: Attempt, shard: ShardName): Promise<Site> {
    return new Site(attempt, shard, await attempt.lease(shard));
  }

  rows(sql: string, values?: unknown[]): Promise<TextRows> {
    forgetReads(this.attempt, this.shard);
    return this.lease.connection.rows(sql, values);
  }

  async value(sql: string, values?: unknown[]): Promise<string | undefined> {
    return (await this.rows(sql, values))[0]?.[0] ?? undefined;
  }

  /** Runs what the home shard has run, or will, without giving the client the same notices again. */
  async repeat(sql: string, values?: unknown[]): Promise<pg.QueryResult> {
    forgetReads(this.attempt, this.shard);
    const { lease } = this;
    const { connection } = lease;
    const { owner } = connection;
    const quiet: ConnectionOwner = {
      lost: (error) => lease.lost(error),
      notice: (message) => {
        if ((message as { routine?: string }).routine === 'SyncRepWaitForLSN') lease.notice(message);
      },
    };
    connection.owner = quiet;
    try {
      return await connection.run(sql, values);
    } catch (error) {
      throw this.named(error);
    } finally {
      if (connection.owner === quiet) connection.owner = owner;
    }
  }

  /** False, with nothing changed, if the statement needs an object that this shard lacks. */
  async repeatIfPossible(sql: string, values?: unknown[]): Promise<boolean> {
    const { inTransaction } = this.lease;
    if (inTransaction) await this.rows('savepoint pgyard_ddl');
    try {
      await this.repeat(sql, values);
    } catch (error) {
      if (!isMissing(error) || ROLE_LOOKUPS.includes((error as pg.DatabaseError).routine ?? '')) throw error;
      if (inTransaction) await this.rows('rollback to pgyard_ddl; release pgyard_ddl');
      return false;
    }
    if (inTransaction) await this.rows('release pgyard_ddl');
    return true;
  }

  private named(error: unknown): unknown {
    if (sqlStateOf(error) === undefined) return error;
    const failure = error as pg.DatabaseError;
    failure.where = [failure.where, `on shard "${this.shard}"`].filter(Boolean).join('\n');
    if (isMissing(error) && !this.lease.shard.isHome) {
      failure.hint ??= `Shard "${this.shard}" lacks what the home shard has. Create it there with the route { shard }. Where shards share a server, commit a new role before using it.`;
    }
    return failure;
  }
}

function isMissing(error: unknown): boolean {
  return MISSING.includes(sqlStateOf(error) ?? '');
}

/** The home shard, and others that a statement has changed. */
export type Sites = readonly [home: Site, ...others: Site[]];
