import { asError, describeError, sqlStateOf, YardError } from '@pgyard/errors';
import { serverError } from '@pgyard/router/internal';
import type pg from 'pg';

/** The fields of an ErrorResponse or NoticeResponse, each with its letter. */
export type ErrorFields = readonly (readonly [letter: string, value: string])[];

const LETTERS = {
  ...{ code: 'C', message: 'M', detail: 'D', hint: 'H', position: 'P', internalPosition: 'p', internalQuery: 'q' },
  ...{ where: 'W', schema: 's', table: 't', column: 'c', dataType: 'd', constraint: 'n' },
  ...{ file: 'F', line: 'L', routine: 'R' },
} as const;

const SEVERITIES = ['WARNING', 'NOTICE', 'INFO', 'LOG', 'DEBUG'];
const NOT_SUPPORTED = '0A000';
const CONNECTION_FAILURE = '08006';
const INTERNAL_ERROR = 'XX000';

/** For pgyard's own errors. Most others are refusals of a statement, which are `feature_not_supported`. */
const SQL_STATES: ReadonlyMap<string, string> = new Map(
  Object.entries({
    '08007': ['OUTCOME_UNKNOWN'],
    [CONNECTION_FAILURE]: ['CONNECTION_LOST', 'NODE_SILENT', 'STALLED'],
    '57P03': ['NO_PRIMARY', 'SPLIT_BRAIN', 'NO_REPLICA', 'CATALOG_TIMEOUT'],
    '53300': ['QUEUE_FULL', 'QUEUE_TIMEOUT'],
    '54000': ['GATHER_LIMIT', 'COPY_TOO_LARGE'],
    '40001': ['MAP_CHANGED', 'SCHEMA_CHANGED', 'REPLICA_BEHIND'],
    '55P03': ['MOVE_UNDER_WAY', 'REFERENCE_LOCKED', 'SELF_WAIT'],
  }).flatMap(([state, codes]) => codes.map((code) => [`PGYARD_${code}`, state] as const)),
);

/** It ends the connection. */
export class FatalError extends Error {
  constructor(
    readonly code: string,
    message: string,
    readonly hint?: string,
  ) {
    super(message);
  }
}

/** For a message that is framed well but makes no sense. As in PostgreSQL, the connection goes on. */
export function protocolViolation(message: string): pg.DatabaseError {
  return serverError('08P01', message);
}

export function notSupported(message: string, hint: string): pg.DatabaseError {
  return serverError(NOT_SUPPORTED, message, hint);
}

/** The severity is the gateway's: a server's FATAL may have ended only a connection that the client can do without. */
export function errorFields(thrown: unknown, severity: 'ERROR' | 'FATAL'): ErrorFields {
  return [['S', severity], ['V', severity], ...fieldsOf(asServerError(asError(thrown)))];
}

export function noticeFields(notice: object): ErrorFields {
  const { severity = 'NOTICE' } = notice as { severity?: string };
  // pg drops the severity that is not translated.
  return [['S', severity], ['V', SEVERITIES.includes(severity) ? severity : 'NOTICE'], ...fieldsOf(notice)];
}

function asServerError(error: Error): object {
  if (error instanceof FatalError || sqlStateOf(error) !== undefined) return error;
  if (error instanceof YardError) {
    const { code, message, hint } = error;
    return { code: SQL_STATES.get(code) ?? NOT_SUPPORTED, message: `${code}: ${message}`, hint, routine: code };
  }
  const isNetwork = 'syscall' in error || error.message.startsWith('Connection terminated');
  return { code: isNetwork ? CONNECTION_FAILURE : INTERNAL_ERROR, message: describeError(error) };
}

function fieldsOf(error: object): ErrorFields {
  return Object.entries(LETTERS).flatMap(([name, letter]) => {
    const value = (error as Record<string, unknown>)[name];
    return typeof value === 'string' ? [[letter, value] as const] : [];
  });
}
