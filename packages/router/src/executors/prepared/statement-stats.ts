import type { Effects, Statement } from '@pgyard/planner';
import type { Job } from '../../session/job';
import { isPreparable } from './preparable';

/** A statement is prepared once it has been seen this often. */
const RUNS_BEFORE_PREPARING = 2;

/** How one statement has fared, under one schema and one client's settings. */
export class StatementStats {
  runs = 0;
  /** It may share a connection from this moment on. It must first have been quick on one of its own. */
  sharesFrom = Infinity;
  /** If not, it is sent as text, on a shared connection too. */
  isPreparable = false;

  constructor(
    readonly statement: Statement,
    readonly settingsKey: string,
  ) {}
}

// Effects are made anew when the schema changes, so parameter types that were inferred before are not used after.
const allStats = new WeakMap<Effects, StatementStats>();

/** Counts a run. Undefined unless it is one that may be prepared or share a connection. */
export function countRun({ statement, effects, request, plan }: Job, settingsKey: string): StatementStats | undefined {
  const { options } = request;
  if (statement.action.kind !== 'query' || effects.changesSchema || request.text !== statement.text) return undefined;
  if (request.submittable || request.ownedOnly || options?.name || options?.binary || options?.rows) return undefined;
  if (plan.kind !== 'single' && plan.kind !== 'anywhere') return undefined;
  // The server's error for this must be the one that it gives to pg.
  if ((request.values?.length ?? 0) !== statement.references.parameters) return undefined;
  let stats = allStats.get(effects);
  if (!stats) allStats.set(effects, (stats = new StatementStats(statement, settingsKey)));
  if (stats.runs++ === RUNS_BEFORE_PREPARING) stats.isPreparable = isPreparable(statement, effects);
  return stats.settingsKey === settingsKey && stats.runs > RUNS_BEFORE_PREPARING ? stats : undefined;
}
