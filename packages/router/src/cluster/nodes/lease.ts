import { CLAIM_NOTICE, WORK_NOTICE } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { ConnectionOwner } from '../../driver/connection';
import type { Node } from './node';
import type { NodeConnection } from './node-connection';
import type { Shard } from './shard';

export interface LeaseEvents {
  lost(lease: Lease, error: Error): void;
  notice(message: unknown): void;
  /** A trigger has made a claim on it. An empty note says that more are in the shard's log. */
  claim(lease: Lease, note: string): void;
  /** A trigger has left work for the router in the shard's log. */
  work(lease: Lease): void;
  notification(message: pg.Notification): void;
  parameter?: ((name: string, value: string) => void) | undefined;
}

/** A client's use of one connection. */
export class Lease implements ConnectionOwner {
  /** Set as soon as the node's pool has handed it over. */
  connection!: NodeConnection;
  /** The client keeps it after the statement, and is broken if it is lost. */
  kept = false;
  inTransaction = false;
  /** It counts against the shard's limit of reads that fell back to the primary. */
  isFallback = false;
  /** A commit on it stopped waiting for a synchronous standby, which the server reports only as a warning. */
  unconfirmed = false;
  suspect: (() => void) | undefined;

  constructor(
    readonly shard: Shard,
    readonly node: Node,
    readonly onReplica: boolean,
    private readonly events: LeaseEvents,
  ) {}

  lost(error: Error): void {
    this.events.lost(this, error);
  }

  notice(message: unknown): void {
    const { code, routine, message: text = '' } = message as { code?: string; routine?: string; message?: string };
    if (code === CLAIM_NOTICE) return this.events.claim(this, text);
    if (code === WORK_NOTICE) return this.events.work(this);
    if (routine === 'SyncRepWaitForLSN') this.unconfirmed = true;
    this.events.notice(message);
  }

  notification(message: pg.Notification): void {
    this.events.notification(message);
  }

  parameter(name: string, value: string): void {
    this.events.parameter?.(name, value);
  }
}
