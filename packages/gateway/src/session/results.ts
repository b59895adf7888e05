import type { Statement } from '@pgyard/planner';
import type { MessageWriter } from '../protocol/message-writer';
import type { RowStream } from './row-stream';

/** An undefined tag is that of an empty statement. */
export function complete(writer: MessageWriter, tag: string | undefined): void {
  if (tag === undefined) writer.signal('empty-query');
  else writer.commandComplete(tag);
}

/** Whether a result has a RowDescription. That of `SELECT FROM t` has no columns. */
export function givesRows(stream: RowStream, statement: Statement | undefined): boolean {
  return stream.fields.length > 0 || isSelect(statement);
}

export function isSelect(statement: Statement | undefined): boolean {
  const tree = statement?.parsed?.tree;
  return tree !== undefined && 'SelectStmt' in tree && !tree.SelectStmt.intoClause;
}
