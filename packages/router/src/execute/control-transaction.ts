import type { Action, Route, TransactionAction } from '@pgyard/planner';
import type pg from 'pg';
import type { Request } from '../session/request';
import type { Session } from '../session/session';
import { Transaction } from '../session/transaction';
import { endTransaction } from './end-transaction';
import { located } from './failures';
import { commandResult } from './results';

const TRANSACTION_ACTIONS = new Set([
  'begin',
  'set-transaction',
  'commit',
  'rollback',
  'savepoint',
  'release',
  'rollback-to',
]);

export function isTransactionAction(action: Action): action is TransactionAction {
  return TRANSACTION_ACTIONS.has(action.kind);
}

export function beginTransaction(
  session: Session,
  sql: string,
  modes: Transaction['modes'],
  route: Route,
): Transaction {
  return (session.transaction = new Transaction(sql, modes, route, session.leases, session.tracker));
}

/** BEGIN, COMMIT, SAVEPOINT and their kin, inside a transaction block. */
export async function controlTransaction(
  session: Session,
  transaction: Transaction,
  action: TransactionAction,
  request: Request,
): Promise<pg.QueryResult> {
  const everywhere = (command: string): Promise<pg.QueryResult> => runEverywhere(transaction, request.text, command);
  switch (action.kind) {
    case 'commit':
    case 'rollback': {
      const how = transaction.state === 'failed' ? 'rollback' : action.kind;
      await endTransaction(session, transaction, how, request);
      if (action.chain) beginTransaction(session, transaction.openingSql, transaction.modes, transaction.route);
      return commandResult(how.toUpperCase());
    }
    case 'begin':
    case 'set-transaction': {
      await transaction.changeModes(action.modes);
      const result = await everywhere(action.kind === 'begin' ? action.command : 'SET');
      transaction.recordModes(request.text);
      return result;
    }
    case 'savepoint': {
      const result = await everywhere('SAVEPOINT');
      transaction.record(request.text, action.name);
      return result;
    }
    case 'release':
    case 'rollback-to': {
      // Only a server can say that there is no such savepoint.
      if (!transaction.hasSavepoint(action.name)) {
        await transaction.leaseForLookup(session.router.topology.home, request.arrivedAt, false);
      }
      const result = await everywhere(action.kind === 'release' ? 'RELEASE' : 'ROLLBACK');
      if (action.kind === 'release') transaction.releaseSavepoint(action.name);
      else {
        transaction.rollBackTo(action.name);
        session.schema.transactionMoved();
      }
      return result;
    }
  }
}

async function runEverywhere(transaction: Transaction, sql: string, command: string): Promise<pg.QueryResult> {
  const { participants } = transaction;
  const outcomes = await Promise.allSettled(participants.map(({ connection }) => connection.run(sql)));
  for (const [index, outcome] of outcomes.entries()) {
    if (outcome.status === 'fulfilled') continue;
    await transaction.fail();
    throw located(outcome.reason, participants[index]);
  }
  return outcomes[0]?.status === 'fulfilled' ? outcomes[0].value : commandResult(command);
}
