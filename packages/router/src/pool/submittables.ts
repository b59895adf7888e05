import type pg from 'pg';
import type { Request, Submittable } from '../session/request';
import type { QueryCallback } from './query-call';

/** What pg, pg-cursor and pg-query-stream put on a submittable. */
interface Dressed extends Submittable {
  callback?: QueryCallback | undefined;
  _result?: { _types?: pg.CustomTypesConfig | undefined };
  cursor?: Dressed;
  close?: (...args: unknown[]) => unknown;
  destroyed?: boolean;
  handleRowDescription?(message: { fields: readonly pg.FieldDef[] }): void;
  handleCommandComplete?(message: { text: string }, connection: unknown): void;
  handleReadyForQuery?(connection: unknown): void;
}

/** Does for a submittable what `pg.Client.query` would at once, since its connection comes later. */
export function welcome(
  request: Request,
  submittable: Dressed,
  types: pg.CustomTypesConfig,
  callback: QueryCallback | undefined,
): void {
  submittable.callback ??= callback;
  if (submittable._result) submittable._result._types ??= types;
  // A cursor that is closed before it has a connection does not remember that, and would hold ours for ever.
  const cursor = submittable.cursor ?? submittable;
  const { close } = cursor;
  if (!close) return;
  cursor.close = (...args) => {
    if (request.state === 'waiting') request.state = 'abandoned';
    return close.apply(cursor, args);
  };
}

/** For a statement that was answered without a connection of the submittable's own, such as BEGIN. */
export function deliver(submittable: Dressed, { command, rowCount }: pg.QueryResult, connection: unknown): void {
  submittable.handleCommandComplete?.({ text: rowCount === null ? command : `${command} ${rowCount}` }, connection);
  submittable.handleReadyForQuery?.(connection);
}
