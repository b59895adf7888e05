import type pg from 'pg';

/** pg keeps only a tag's first word and its count, so those that say more, such as `CREATE TABLE`, are kept here. */
const longTags = new WeakMap<object, string>();

export function noteTag(result: pg.QueryResult, tag: string): void {
  if (result.rowCount === null && tag.length > result.command.length) longTags.set(result, tag);
}

/** As the server's CommandComplete message has it. Undefined for an empty statement. */
export function tagOf(result: pg.QueryResult): string | undefined {
  const { command, rowCount } = result;
  if (!command) return undefined;
  if (rowCount === null) return longTags.get(result) ?? (command === 'START' ? 'START TRANSACTION' : command);
  return command === 'INSERT' ? `INSERT 0 ${rowCount}` : `${command} ${rowCount}`;
}
