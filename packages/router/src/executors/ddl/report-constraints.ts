import { YardError } from '@pgyard/errors';
import type { UnenforceableConstraint } from '@pgyard/shard-map/internal';
import { LRUCache } from 'lru-cache';
import type { DdlRun } from './ddl-run';

const CODE = 'PGYARD_CONSTRAINT_UNENFORCEABLE';
const warned = new LRUCache<string, true>({ max: 1000 });

/** Refuses the constraints that a statement adds, or warns of them. */
export function reportConstraints(
  { attempt, home }: DdlRun,
  added: readonly Pick<UnenforceableConstraint, 'kind' | 'problem' | 'wayOut'>[],
): void {
  const refused = added.find(({ kind }) => kind !== 'primary-key');
  if (refused && attempt.session.options.unenforcedConstraints === 'error') {
    const hint = `${refused.wayOut} To accept it as it is, set the pool option unenforcedConstraints: 'warn' (docs/schema-changes.md#constraints).`;
    throw new YardError(CODE, refused.problem, hint);
  }
  for (const { problem, wayOut } of added) {
    home.lease.notice({ name: 'notice', severity: 'WARNING', code: '01000', message: problem, hint: wayOut });
    if (!warned.has(problem)) process.emitWarning(problem, { code: CODE, detail: `hint: ${wayOut}` });
    warned.set(problem, true);
  }
}
