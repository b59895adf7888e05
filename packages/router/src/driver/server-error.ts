import pg from 'pg';

export const LOCK_NOT_AVAILABLE = '55P03';
export const QUERY_CANCELED = '57014';
export const READ_ONLY_TRANSACTION = '25006';

/** The error that one server would have sent, where there is no one server to send it. */
export function serverError(code: string, message: string, hint?: string): pg.DatabaseError {
  return Object.assign(new pg.DatabaseError(message, 0, 'error'), { severity: 'ERROR', code, hint });
}

export function inFailedTransaction(): pg.DatabaseError {
  return serverError('25P02', 'current transaction is aborted, commands ignored until end of transaction block');
}
