import { serverError, type RawCall, type RawClient } from '@pgyard/router/internal';
import pg from 'pg';
import { MAX_HELD_BYTES, MAX_PORTALS } from '../limits';
import type { BinaryResults } from '../values/binary-results';
import type { PreparedStatement } from './prepared-statement';
import type { RowSender } from './row-sender';
import type { RowStream } from './row-stream';

/**
 * - `ready`: it has not been run.
 * - `suspended`: its statement has given more rows than were asked for, or is about to.
 * - `cursor`: a server has it as a cursor.
 */
type PortalState =
  | { readonly kind: 'ready' }
  | { readonly kind: 'suspended'; readonly rows: RowSender }
  | { readonly kind: 'cursor'; readonly name: string }
  | { readonly kind: 'done'; readonly tag: string | undefined; readonly gaveRows: boolean };

/** What a Bind message has made. */
export interface Portal {
  readonly prepared: PreparedStatement;
  readonly call: RawCall;
  /** Undefined if its statement has not been described. */
  readonly fields: readonly pg.FieldDef[] | undefined;
  readonly formats: readonly boolean[];
  readonly binary: BinaryResults | undefined;
  /** Of its Bind message. */
  readonly bytes: number;
  state: PortalState;
}

/** A client's portals, which last until their transaction ends. The empty name is that of the unnamed one. */
export class Portals {
  /** The statement that was started last. If its portal is suspended, it may still be running. */
  latest: RowStream | undefined;
  private readonly all = new Map<string, Portal>();

  constructor(private readonly client: RawClient) {}

  get(name: string): Portal | undefined {
    return this.all.get(name);
  }

  add(name: string, portal: Portal): void {
    if (this.all.has(name)) throw serverError('42P03', `cursor "${name}" already exists`);
    if (name && (this.all.size >= MAX_PORTALS || portal.bytes > this.room))
      throw serverError('54000', 'the gateway keeps no more portals for this client', 'Close some.');
    this.all.set(name, portal);
  }

  /** How much more they may hold. */
  get room(): number {
    let bytes = MAX_HELD_BYTES;
    for (const [name, { state, bytes: own }] of this.all)
      bytes -= (name ? own : 0) + (state.kind === 'suspended' ? state.rows.stream.heldBytes : 0);
    return bytes;
  }

  /** Before the client of the pool is used for anything else. No promise if it is free, as is usual. */
  freeClient(): Promise<void> | undefined {
    return this.latest?.isRunning ? this.latest.hold(this.room) : undefined;
  }

  close(name: string): Promise<unknown> | undefined {
    const state = this.all.get(name)?.state;
    this.all.delete(name);
    if (state?.kind === 'suspended') return state.rows.stream.close();
    return state?.kind === 'cursor' ? this.closeCursor(state.name) : undefined;
  }

  /** When the transaction ends, which closes the cursors too. */
  closeAll(): Promise<void> | undefined {
    if (this.all.size > 0) this.all.clear();
    return this.stop();
  }

  /** Ends the statement that is still running, if there is one. */
  stop(): Promise<void> | undefined {
    const { latest } = this;
    this.latest = undefined;
    return latest?.isRunning ? latest.close() : undefined;
  }

  private async closeCursor(name: string): Promise<void> {
    await this.freeClient();
    if (this.client.transactionStatus === 'T') await this.client.run({ text: `CLOSE ${pg.escapeIdentifier(name)}` });
  }
}
