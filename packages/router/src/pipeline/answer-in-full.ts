import type pg from 'pg';
import { expectsClaims } from '../claims/expect-claims';
import { StandInServer } from '../driver/stand-in-server';
import type { RawRow } from '../driver/wire';
import type { Runner } from '../executors/attempt/runner';
import { TEXT_ROWS } from '../driver/connection';
import type { Job } from '../session/job';
import { markSubmitted } from '../session/request';
import type { Session } from '../session/session';

/** A cursor, a stream or a `pg.Query` reports success as soon as the server does, which for some writes is too early. */
export function mustAnswerInFull(job: Job): boolean {
  const { request, plan, statement } = job;
  if (request.submittable === undefined || request.copy) return false;
  // A read that locks its rows in steps knows them only at its end.
  return expectsClaims(job) || (plan.kind === 'write' && statement.references.locksRows && !job.effects.writes);
}

/** Runs the write to its end like any other, and then feeds the submittable its rows. */
export async function answerInFull(session: Session, { request, route }: Job, runner: Runner): Promise<undefined> {
  const whole = { ...request, submittable: undefined, options: TEXT_ROWS, route };
  const { command, rowCount, fields, rows } = (await runner.run(session, whole)) as pg.QueryResult;
  if (!request.submittable || request.state === 'abandoned') return;
  markSubmitted(request);
  session.running.resetClock();
  const server = new StandInServer(request.submittable);
  const batches = [rows as RawRow[]];
  const tag = [command, command === 'INSERT' ? 0 : null, rowCount].filter((part) => part !== null).join(' ');
  try {
    server.start();
    await server.serve({ fields, next: () => Promise.resolve(batches.pop()) }, tag);
  } catch (error) {
    return void server.end({ error });
  }
  server.end();
}
