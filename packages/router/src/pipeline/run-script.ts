import { YardError } from '@pgyard/errors';
import type { Action, Statement } from '@pgyard/planner';
import type pg from 'pg';
import { endTransaction, type EndContext } from '../commit/end-transaction';
import { isConnectionFailure } from '../driver/connection';
import { commandResult, scriptResult } from '../driver/results';
import { serverError } from '../driver/server-error';
import { notInSubmittable, usesExtendedProtocol, type Answer, type Request } from '../session/request';
import type { Transaction } from '../session/transaction';
import type { Call } from './call';

type RunStatement = (request: Request, statement: Statement) => Promise<Answer>;

/** Otherwise a text of several statements goes to one server whole. */
export function mustSplit({ session, request, statement }: Call): boolean {
  if (statement.action.kind !== 'script') return false;
  return session.transaction !== undefined || session.options.sharding || mayPassFence(statement, request);
}

/**
 * Runs the statements of one text one at a time, each where it belongs. As on a server, those outside a transaction
 * block share an implicit one, which a BEGIN among them turns into a real one.
 */
export async function runScript(context: EndContext, call: Call, run: RunStatement): Promise<pg.QueryResult> {
  const { session, request, statement: script, route } = call;
  if (usesExtendedProtocol(request))
    throw serverError('42601', 'cannot insert multiple commands into a prepared statement');
  if (request.submittable) throw notInSubmittable('several statements');
  const results: pg.QueryResult[] = [];
  let implicit: Transaction | undefined;
  let hasCommitted = false;
  const fail = (error: unknown): never => {
    throw hasCommitted ? afterCommit(error) : error;
  };
  for (const part of script.parts) {
    const { action } = part;
    if (!session.transaction && !['begin', 'commit', 'rollback'].includes(action.kind))
      implicit = session.begin('begin', {}, route);
    try {
      session.running.nextInScript();
      if (implicit && session.transaction === implicit) checkNeedsNoBlock(action);
      const isPlainBegin = action.kind === 'begin' && action.modes.readOnly === undefined && !action.modes.isolation;
      const result =
        isPlainBegin && session.transaction && session.transaction === implicit
          ? commandResult(action.command)
          : await run({ ...request, text: part.text, route }, part);
      if (result) results.push(result);
      hasCommitted ||= result?.command === 'COMMIT';
    } catch (error) {
      if (implicit && session.transaction === implicit) await endTransaction(context, call, implicit, 'rollback');
      fail(withPositionIn(script, part, error));
    }
    if (action.kind === 'begin') implicit = undefined;
  }
  if (implicit && session.transaction === implicit) await endTransaction(context, call, implicit, 'commit').catch(fail);
  return scriptResult(results);
}

/** A caller may send a statement again after a lost connection, and this text would repeat what it has committed. */
function afterCommit(error: unknown): unknown {
  const isLost = isConnectionFailure(error) || (error instanceof YardError && error.code === 'PGYARD_CONNECTION_LOST');
  if (!isLost) return error;
  return new YardError(
    'PGYARD_OUTCOME_UNKNOWN',
    'a connection failed after a COMMIT in this text had succeeded, so part of the text has taken effect.',
    'look how far it got, and send only the rest.',
    { cause: error },
  );
}

/** Behind a pooler a connection outlives a switchover. Sent whole, a text that asks for READ WRITE could commit there. */
function mayPassFence({ parts }: Statement, request: Request): boolean {
  return !request.submittable && parts.some(({ action }) => 'modes' in action && action.modes.readOnly === false);
}

/** For a statement in an implicit transaction. */
export function checkNeedsNoBlock(action: Action): void {
  const command = { savepoint: 'SAVEPOINT', release: 'RELEASE SAVEPOINT', 'rollback-to': 'ROLLBACK TO SAVEPOINT' }[
    action.kind as string
  ];
  const chained = 'chain' in action && action.chain ? `${action.kind.toUpperCase()} AND CHAIN` : undefined;
  if (command ?? chained) throw serverError('25P01', `${command ?? chained} can only be used in transaction blocks`);
}

/** The server counts characters from the start of the text that it got. */
export function withPositionIn(script: Statement, part: Statement, error: unknown): unknown {
  const failure = error as Partial<pg.DatabaseError>;
  if (failure.position === undefined) return error;
  const before = Buffer.from(script.text).toString('utf8', 0, part.parsed?.offset);
  failure.position = String(Number(failure.position) + [...before].length);
  return error;
}
