// While a batch is copied, its target holds copies that lag behind the source, and its unique indexes count them.
import { setTimeout as sleep } from 'node:timers/promises';
import { YardError } from '@pgyard/errors';
import type { MoveState, ShardMap, ShardName } from '@pgyard/shard-map';
import type { Topology } from '../cluster/map/topology';
import { askAgainIfLost } from '../cluster/nodes/control';
import type { RunningStatement } from '../session/running-statement';

const POLL_MS = 2;
/** The mover deletes every beacon when it sends its own. */
const RESEND_MS = 50;

/** The value of a row on the target was given up on the source, and the target has yet to hear of that. */
export class CopyBehind extends YardError {
  readonly #table: string;

  constructor(table: string) {
    super(
      'PGYARD_MOVE_UNDER_WAY',
      `a row of ${table} that is being moved had this unique value a moment ago, and its copy still has.`,
      'run the statement again. If the same transaction gave the value up, do that in an earlier one, or after the move.',
    );
    this.#table = table;
  }

  get table(): string {
    return this.#table;
  }
}

/** The statement's own transaction must end before it waits, since it may be what holds the copy back. */
export class CopyAwaited extends CopyBehind {}

/** The move whose rows are being copied, if there is one. */
export function copyUnderWay(map: ShardMap | undefined): MoveState | undefined {
  const move = map?.document.move;
  return move?.phase === 'copy' && move.cargo.kind !== 'references' ? move : undefined;
}

/**
 * Waits until the target has all that the source has committed to the table by now. False at the deadline.
 * With `copyingWillDo` it does not wait for a first copy that is not committed, and so cannot be seen.
 */
export async function awaitCopies(
  topology: Topology,
  running: RunningStatement,
  table: string,
  waitMs: number,
  copyingWillDo: boolean,
): Promise<boolean> {
  const ask = async (name: ShardName, sql: string, values: unknown[]): Promise<string | undefined> => {
    const shard = topology.shard(name);
    const asking = askAgainIfLost(shard, () => shard.waitForPrimary(performance.now()), sql, values);
    return (await running.wait('the target of a move to catch up', asking))[0]?.[0] ?? undefined;
  };
  const deadline = performance.now() + waitMs;
  let [beacon, sentAt]: [string | undefined, number] = [undefined, -Infinity];
  for (let move = copyUnderWay(topology.map); move; move = copyUnderWay(topology.map)) {
    if (performance.now() - sentAt > RESEND_MS)
      [beacon, sentAt] = [await ask(move.from, 'select pgyard.send_beacon()', []), performance.now()];
    const state = await ask(move.to, 'select pgyard.copy_state($1, $2)', [table, beacon]);
    if (state === 'current' || (state === 'copying' && copyingWillDo)) return true;
    if (performance.now() > deadline) return false;
    await sleep(state === 'copying' ? RESEND_MS : POLL_MS);
  }
  return true;
}
