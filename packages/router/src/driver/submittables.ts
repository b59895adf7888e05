import type pg from 'pg';

export type QueryCallback = (error: Error | null | undefined, result?: pg.QueryResult) => void;

/** A cursor, a stream or a `pg.Query`: it talks to the connection itself. */
export interface Submittable extends pg.Submittable {
  handleError(error: Error, connection: unknown): void;
}

/** The request that a submittable came with. */
interface Sending {
  /** It has not been sent yet. */
  isWaiting(): boolean;
  abandon(): void;
}

/** What pg, pg-cursor and pg-query-stream put on a submittable. */
interface Internals extends Submittable {
  callback?: QueryCallback | undefined;
  _result?: { _types?: pg.CustomTypesConfig | undefined };
  /** Where pg-query-stream keeps its statement. */
  cursor?: Internals;
  text?: unknown;
  values?: unknown;
  state?: string;
  /** A cursor's read that is under way. */
  _cb?: ((error: Error) => void) | null;
  close?: (callback?: () => void) => unknown;
  /** A cursor's reads that wait for it to be ready. */
  _queue?: [rows: number, answer: (error: Error | null, rows?: unknown[]) => void][];
  handleCommandComplete?(message: { text: string }, connection: unknown): void;
  handleReadyForQuery?(connection: unknown): void;
}

/**
 * Does for a submittable what `pg.Client.query` would at once, since its connection comes later. For a cursor it gives
 * a function to call when the statement is over.
 */
export function adoptSubmittable(
  call: Sending,
  submittable: Internals,
  types: pg.CustomTypesConfig,
  callback: QueryCallback | undefined,
): (() => void) | undefined {
  submittable.callback ??= callback;
  if (submittable._result) submittable._result._types ??= types;
  // A cursor that is closed before it has a connection does not remember that, and would hold ours for ever.
  const cursor = submittable.cursor ?? submittable;
  const { close } = cursor;
  if (!close) return undefined;
  hearLateErrors(submittable, cursor);
  let isOver = false;
  const closing: (() => void)[] = [];
  // A cursor waits for a ReadyForQuery that may have come already, or never will. Until then a stream hides its error.
  const closeNow = (closed: () => void): void => {
    if (isOver && cursor.state === 'error') cursor.state = 'done';
    if (isOver) setImmediate(closed);
    else closing.push(closed);
    close.call(cursor, () => closed());
  };
  cursor.close = (callback) => {
    const read = call.isWaiting() ? cursor._queue?.at(-1) : undefined;
    if (!read) call.abandon();
    const closed = new Promise<void>((resolve) => {
      if (!read) return closeNow(resolve);
      // With pg the read would be on its way by now, so it gets its rows first.
      const [, answer] = read;
      read[1] = (...outcome) => {
        answer(...outcome);
        if (outcome[0]) resolve();
        else closeNow(resolve);
      };
    });
    return callback ? void closed.then(callback) : closed;
  };
  return () => {
    isOver = true;
    for (const closed of closing.splice(0)) setImmediate(closed);
  };
}

/** A cursor ignores an error between its last row and its commit, and would leave the read of those rows waiting. */
function hearLateErrors(submittable: Internals, cursor: Internals): void {
  const handleError = submittable.handleError.bind(submittable);
  submittable.handleError = (error, connection) => {
    const answer = cursor.state === 'done' ? cursor._cb : undefined;
    if (!answer) return handleError(error, connection);
    cursor._cb = null;
    answer(error);
    for (const [, queued] of cursor._queue?.splice(0) ?? []) queued(error);
  };
}

/** For a statement that was answered without a connection of the submittable's own, such as BEGIN. */
export function deliver(submittable: Internals, { command, rowCount }: pg.QueryResult, connection: unknown): void {
  const reads = (submittable.cursor ?? submittable)._queue;
  for (const [, answer] of reads?.splice(0) ?? []) answer(null, []);
  // A cursor would go on to close its portal, on a connection that it never had.
  if (!reads)
    submittable.handleCommandComplete?.({ text: rowCount === null ? command : `${command} ${rowCount}` }, connection);
  submittable.handleReadyForQuery?.(connection);
}

export function isCopyStream(submittable: Submittable): boolean {
  return 'pipe' in submittable && !('cursor' in submittable);
}

export function isCursor(submittable: Submittable): boolean {
  return ('cursor' in submittable || 'read' in submittable) && !isCopyStream(submittable);
}

export function statementIn(submittable: Internals): { text?: unknown; values?: unknown } {
  return submittable.cursor ?? submittable;
}

export function reword(submittable: Submittable, text: string): void {
  Object.assign(statementIn(submittable), { text }, 'name' in submittable && { name: undefined });
}
