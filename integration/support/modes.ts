import { TIMED_OUT, within } from '@pgyard/errors';

/** The circumstances in which a generated case runs. Faults have hidden in each. */
export interface Mode {
  readonly name: string;
  /** Nothing is cached, and no connection is open. */
  readonly newPool?: boolean;
  readonly max?: number;
  /** The shards are databases of one server. */
  readonly onOneServer?: boolean;
  /** Statements to send before and after the case. */
  readonly before: readonly string[];
  readonly after: readonly string[];
}

const ALONE = { before: [], after: [] };
const TRANSACTION = { before: ['begin'], after: ['commit'] };
const SAVEPOINT = { before: ['begin', 'savepoint outermost'], after: ['release outermost', 'commit'] };

export const MODES: readonly Mode[] = [
  { name: 'alone', ...ALONE },
  { name: 'in a transaction', ...TRANSACTION },
  { name: 'under a savepoint', ...SAVEPOINT },
  { name: 'new pool', newPool: true, ...ALONE },
  { name: 'max 1', max: 1, ...ALONE },
  { name: 'max 1, in a transaction', max: 1, ...TRANSACTION },
  { name: 'one server', onOneServer: true, ...ALONE },
  { name: 'one server, in a transaction', onOneServer: true, ...TRANSACTION },
  { name: 'all at once', newPool: true, max: 1, onOneServer: true, ...SAVEPOINT },
];

/** The modes take turns. With PGYARD_MODES=all, each case runs in every one. */
export function modesFor(number: number): readonly Mode[] {
  return process.env.PGYARD_MODES === 'all' ? MODES : [MODES[number % MODES.length]];
}

export const HUNG = { error: 'hung' };

/** A case that hangs is a finding, and must not take the rest of the run with it. */
export async function unlessHung<T>(work: Promise<T>): Promise<T | typeof HUNG> {
  const outcome = await within(30_000, work);
  return outcome === TIMED_OUT ? HUNG : outcome;
}
