import { IS_TICKET_LOCK_SQL, newTicket, TICKET_LOCK_CLASS, ticketComment } from '@pgyard/shard-map/internal';
import type { Lease } from '../nodes/lease';
import type { NodeConnection } from '../nodes/node-connection';
import type { NodePool } from '../nodes/node-pool';

const TAKE_SQL = `select pg_catalog.pg_try_advisory_lock(${TICKET_LOCK_CLASS}, $1)`;
const DROP_SQL = `select pg_catalog.pg_advisory_unlock(${TICKET_LOCK_CLASS}, objid::pg_catalog.int4)
  from pg_catalog.pg_locks where ${IS_TICKET_LOCK_SQL} and pid = pg_catalog.pg_backend_pid()`;
/** An INSERT whose trigger has just been dropped leaves its ticket held, and rivals must not wait for that for ever. */
const KEPT_MS = 3000;

const tickets = new WeakMap<NodeConnection, Ticket>();

/** The advisory lock under which the next row of one connection is claimed. */
export class Ticket {
  private readonly timer: NodeJS.Timeout;

  private constructor(
    private readonly connection: NodeConnection,
    pool: NodePool,
    public number: string,
  ) {
    const expire = (): unknown => (connection.failure || pool.isIdle(connection) ? this.drop() : this.timer.refresh());
    this.timer = setTimeout(expire, KEPT_MS).unref();
    tickets.set(connection, this);
  }

  static of(connection: NodeConnection): Ticket | undefined {
    return tickets.get(connection);
  }

  /** Undefined if another connection has drawn the same number. */
  static async take({ connection, node }: Lease): Promise<Ticket | undefined> {
    const ticket = new Ticket(connection, node.pool, newTicket());
    const [isTaken] = (await connection.rows(TAKE_SQL, [ticket.number]))[0] ?? [];
    if (isTaken === 't') return ticket;
    ticket.forget();
    return undefined;
  }

  /** The comment for the INSERT that uses it up. If that succeeds, the connection has the next one. */
  spend(claimed: readonly (readonly string[])[]): string {
    const spent = this.number;
    this.number = newTicket();
    this.timer.refresh();
    return ticketComment(claimed, spent, this.number);
  }

  /** Gives up whichever the connection has. It must not be running a statement. */
  drop(): void {
    this.forget();
    this.connection.runAside(DROP_SQL);
  }

  /** The lock has gone, as by the application's own `pg_advisory_unlock_all()`. */
  forget(): void {
    clearTimeout(this.timer);
    tickets.delete(this.connection);
  }
}
