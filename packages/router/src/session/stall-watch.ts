import { YardError } from '@pgyard/errors';
import { withControl } from '../cluster/nodes/control';
import type { Lease } from '../cluster/nodes/lease';
import type { Session } from './session';

const IS_LISTENING_SQL = `select from pg_catalog.pg_stat_activity where pid = $1 and wait_event = 'ClientRead'`;
const SIGHTINGS = 2;

/**
 * Ends a statement that waits for servers which all wait for it. No timeout of theirs would, and probes find them well:
 * either a message was lost on one connection, or the fault is ours.
 */
export class StallWatch {
  private seen: string | undefined;
  private sightings = 0;

  constructor(private readonly session: Pick<Session, 'leases' | 'running'>) {}

  /** Call it at intervals while a statement runs, but not for one whose pace the caller sets. Never rejects. */
  async look(): Promise<void> {
    const before = this.seen;
    const progress = (this.seen = this.progress());
    const waiting = this.session.leases.all.filter(({ connection }) => connection.isRunning);
    const isStill = progress !== undefined && progress === before && waiting.length > 0;
    const isStalled =
      isStill && (await Promise.all(waiting.map(isListening))).every(Boolean) && this.progress() === progress;
    this.sightings = isStalled ? this.sightings + 1 : 0;
    if (this.sightings >= SIGHTINGS) for (const lease of waiting) lease.connection.destroy(stalled(lease));
  }

  /** Changes whenever anything moves. Undefined if that cannot be told. */
  private progress(): string | undefined {
    const { running, leases } = this.session;
    const traffic = leases.all.map(({ connection }) => connection.traffic);
    return running.isWaiting || traffic.includes(undefined) ? undefined : [running.number, ...traffic].join();
  }
}

async function isListening({ node, connection: { backendPid, isPooled } }: Lease): Promise<boolean> {
  if (backendPid === undefined || isPooled) return false;
  const rows = await withControl(node, (control) => control.rows(IS_LISTENING_SQL, [backendPid])).catch(() => []);
  return rows.length > 0;
}

function stalled({ node, shard }: Lease): YardError {
  return new YardError(
    'PGYARD_STALLED',
    `the statement waited for an answer from node "${node.name}" of shard "${shard.name}", which had none to give, so that connection was closed.`,
    'any open transaction was rolled back. Look for a firewall or proxy that drops traffic; if there is none, report it as a bug.',
  );
}
