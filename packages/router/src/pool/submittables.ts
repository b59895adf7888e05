import type pg from 'pg';
import type { Request, Submittable } from '../session/request';
import type { QueryCallback } from './query-call';

/** What pg, pg-cursor and pg-query-stream put on a submittable. */
interface Dressed extends Submittable {
  callback?: QueryCallback | undefined;
  _result?: { _types?: pg.CustomTypesConfig | undefined };
  cursor?: Dressed;
  close?: (callback?: () => void) => unknown;
  /** A cursor's reads that wait for it to be ready. */
  _queue?: [rows: number, answer: (error: Error | null, rows?: unknown[]) => void][];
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
  cursor.close = (callback) => {
    if (request.state !== 'waiting') return close.call(cursor, callback);
    const read = cursor._queue?.at(-1);
    if (!read) {
      request.state = 'abandoned';
      return close.call(cursor, callback);
    }
    // With pg the read would be on its way by now, so it gets its rows first.
    const [, answer] = read;
    const closed = new Promise<void>((resolve) => {
      read[1] = (...outcome) => {
        answer(...outcome);
        if (outcome[0]) resolve();
        else close.call(cursor, () => resolve());
      };
    });
    return callback ? void closed.then(callback) : closed;
  };
}

/** For a statement that was answered without a connection of the submittable's own, such as BEGIN. */
export function deliver(submittable: Dressed, { command, rowCount }: pg.QueryResult, connection: unknown): void {
  const reads = (submittable.cursor ?? submittable)._queue;
  for (const [, answer] of reads?.splice(0) ?? []) answer(null, []);
  // A cursor would go on to close its portal, on a connection that it never had.
  if (!reads)
    submittable.handleCommandComplete?.({ text: rowCount === null ? command : `${command} ${rowCount}` }, connection);
  submittable.handleReadyForQuery?.(connection);
}
