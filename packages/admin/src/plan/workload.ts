import { redactSql } from '@pgyard/router';
import type { Outcome, OutcomeOf } from '@pgyard/router/internal';

import type { EachOf } from './check-keys';
import type { Statements } from './read-statements';

const MOST_SHOWN = 5;

export interface WorkloadStatement {
  readonly outcome: 'several' | 'refused';
  readonly calls: number;
  /** Without its literals and comments. */
  readonly sql: string;
  readonly reason: string;
}

/** Where the application's statements would go, counted in calls. */
export interface Workload {
  readonly source: string;
  /** The sum of the next four. */
  readonly calls: number;
  readonly oneShard: number;
  /** One shard if the pool remembers where the row is, and otherwise all. */
  readonly byId: number;
  readonly several: number;
  readonly refused: number;
  /** They do not parse, or name a table or function that the database lacks. */
  readonly unreadable: number;
  /** The most frequent of those that need several shards, and of those that are refused. */
  readonly statements: readonly WorkloadStatement[];
}

export async function judgeWorkload(
  { source, calls: texts }: Statements,
  outcomeOf: OutcomeOf,
  eachOf: EachOf,
): Promise<Workload> {
  const judged = await eachOf('planning statements', [...texts], async ([text, calls]) => {
    return { text, calls, outcome: await outcomeOf(text) };
  });
  const callsOf = (...kinds: Outcome['kind'][]): number =>
    judged.reduce((sum, { outcome, calls }) => sum + (kinds.includes(outcome.kind) ? calls : 0), 0);
  const statements: WorkloadStatement[] = [];
  for (const { text, calls, outcome } of judged.sort((a, b) => b.calls - a.calls)) {
    if (outcome.kind !== 'several' && outcome.kind !== 'refused') continue;
    if (statements.filter((shown) => shown.outcome === outcome.kind).length === MOST_SHOWN) continue;
    const reason = outcome.kind === 'several' ? outcome.reason : `${outcome.error.code}: ${outcome.error.message}`;
    statements.push({ outcome: outcome.kind, calls, sql: await redactSql(text), reason });
  }
  return {
    source,
    calls: callsOf('one', 'by-id', 'several', 'refused'),
    oneShard: callsOf('one'),
    byId: callsOf('by-id'),
    several: callsOf('several'),
    refused: callsOf('refused'),
    unreadable: callsOf('unreadable'),
    statements,
  };
}
