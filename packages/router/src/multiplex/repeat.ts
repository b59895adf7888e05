import type { Statement } from '../analyse/analysis';
import type { Effects } from '../analyse/effects';
import type { Job } from '../execute/job';
import { walk } from '../sql/walk';

/** A statement is prepared once it has been seen this often. */
const RUNS_BEFORE_PREPARING = 2;
/** The server works these out when it parses a statement, so a prepared one would keep the first answer. */
const RELATIVE_TIMES = /\b(now|today|tomorrow|yesterday)\b/i;

/** How one statement has fared, under one schema and one client's settings. */
export class Repeat {
  runs = 0;
  /** It may share a connection from this moment on. It must first have been quick on one of its own. */
  sharesFrom = Infinity;
  private isPreparable: boolean | undefined;

  constructor(
    readonly statement: Statement,
    readonly settingsKey: string,
  ) {}

  get isDue(): boolean {
    return this.runs > RUNS_BEFORE_PREPARING && (this.isPreparable ??= !hasRelativeTime(this.statement));
  }
}

// Effects are made anew when the schema changes, so parameter types that were inferred before are not used after.
const repeats = new WeakMap<Effects, Repeat>();

/** Counts a run. Undefined unless it is one for a prepared statement. */
export function repeatOf({ statement, effects, request, plan }: Job, settingsKey: string): Repeat | undefined {
  const { options } = request;
  if (statement.action.kind !== 'query' || effects.changesSchema || request.text !== statement.text) return undefined;
  if (request.submittable || request.ownedOnly || options?.name || options?.binary || options?.rows) return undefined;
  if (plan.kind !== 'single' && plan.kind !== 'anywhere') return undefined;
  let repeat = repeats.get(effects);
  if (!repeat) repeats.set(effects, (repeat = new Repeat(statement, settingsKey)));
  repeat.runs++;
  return repeat.settingsKey === settingsKey && repeat.isDue ? repeat : undefined;
}

function hasRelativeTime({ parsed }: Statement): boolean {
  let found = false;
  walk(parsed?.tree, { A_Const: ({ sval }) => (found ||= RELATIVE_TIMES.test(sval?.sval ?? '')) });
  return found;
}
