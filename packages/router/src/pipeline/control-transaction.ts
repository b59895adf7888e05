import type { TransactionAction } from '@pgyard/planner';
import type pg from 'pg';
import { located } from '../cluster/nodes/failures';
import { endTransaction, type EndContext } from '../commit/end-transaction';
import { commandResult } from '../driver/results';
import { inFailedTransaction } from '../driver/server-error';
import type { Transaction } from '../session/transaction';
import type { Call } from './call';

const TRANSACTION_ACTIONS = ['begin', 'set-transaction', 'commit', 'rollback', 'savepoint', 'release', 'rollback-to'];
const TAKEN_WHEN_FAILED = ['commit', 'rollback', 'rollback-to', 'empty'];

/** Answers BEGIN, COMMIT, SAVEPOINT and their kin, and refuses all else in a failed transaction. Otherwise undefined. */
export function controlTransaction(context: EndContext, call: Call): Promise<pg.QueryResult> | undefined {
  const { session, request, route } = call;
  const { transaction } = session;
  const { action } = call.statement;
  if (transaction?.state === 'failed' && !TAKEN_WHEN_FAILED.includes(action.kind)) throw inFailedTransaction();
  if (action.kind === 'query' || !TRANSACTION_ACTIONS.includes(action.kind)) return undefined;
  if (transaction) return controlOpen(context, call, transaction);
  if (action.kind !== 'begin') return undefined;
  session.begin(request.text, action.modes, route);
  const result = commandResult(action.command);
  return session.leases.reserve(session.home)?.then(() => result) ?? Promise.resolve(result);
}

async function controlOpen(context: EndContext, call: Call, transaction: Transaction): Promise<pg.QueryResult> {
  const { session, request } = call;
  const action = call.statement.action as TransactionAction;
  const everywhere = (command: string): Promise<pg.QueryResult> => runEverywhere(transaction, request.text, command);
  switch (action.kind) {
    case 'commit':
    case 'rollback': {
      const how = transaction.state === 'failed' ? 'rollback' : action.kind;
      const { unreported } = transaction.claims;
      await endTransaction(context, call, transaction, how);
      if (unreported && action.kind === 'commit') throw unreported;
      if (action.chain) session.begin(transaction.openingSql, transaction.modes, transaction.route);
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
        await transaction.leaseForLookup(session.home, request.arrivedAt, false);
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
