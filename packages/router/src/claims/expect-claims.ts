import { sqlStateOf } from '@pgyard/errors';
import type { Statement } from '@pgyard/planner';
import { UNCHECKED_CONSTRAINT } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { Job } from '../session/job';

const surprising = new WeakSet<Statement>();

/** Whether a statement must not commit by itself, since its values may have to be checked on other shards first. */
export function expectsClaims({ claims, newIds, statement, effects }: Job): boolean {
  return effects.writes && (claims !== undefined || newIds?.hasOthers === true || surprising.has(statement));
}

export function expectsLateClaims({ claims, statement }: Job): boolean {
  return claims?.isLate === true || surprising.has(statement);
}

/** True if a shard has refused a claim that nobody expected, and the statement will be run otherwise from now on. */
export function learnsOfClaims({ statement }: Job, error: unknown): boolean {
  // A procedure may have committed part of its work.
  if (!isUncheckedClaim(error) || statement.action.kind !== 'query' || surprising.has(statement)) return false;
  surprising.add(statement);
  return true;
}

export function isUncheckedClaim(error: unknown): boolean {
  return sqlStateOf(error) !== undefined && (error as pg.DatabaseError).constraint === UNCHECKED_CONSTRAINT;
}
