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
    /** It stands for all the texts of its pattern, which are sent as they are. */
    readonly isAnyText = false,
  ) {}
}

// Effects are made anew when the schema changes, so parameter types that were inferred before are not used after.
const allStats = new WeakMap<Effects, StatementStats>();

const textStats = new WeakMap<Effects, StatementStats>();

/** For a read that may share a connection, but that nobody has asked to have prepared. */
export function statsAsText({ statement, effects, request }: Job, settingsKey: string): StatementStats | undefined {
  if (statement.action.kind !== 'query' || request.ownedOnly) return undefined;
  let stats = textStats.get(effects);
  if (!stats) textStats.set(effects, (stats = new StatementStats(statement, settingsKey, true)));
  return stats.settingsKey === settingsKey ? stats : undefined;
}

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
