import { sqlStateOf } from '@pgyard/errors';
import type pg from 'pg';
import { LOCK_NOT_AVAILABLE } from '../../driver/server-error';

/** Whether NOWAIT has met a locked row. The caller's own lock_timeout has the same code, and must reach the caller. */
export function isRowLocked(error: unknown): error is pg.DatabaseError {
  return sqlStateOf(error) === LOCK_NOT_AVAILABLE && (error as pg.DatabaseError).routine !== 'ProcessInterrupts';
}
