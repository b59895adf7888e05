import { YardError } from '@pgyard/errors';
import type { CrossingKey } from '@pgyard/shard-map/internal';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { serverError } from '../../driver/server-error';

export const FOREIGN_KEY_VIOLATION = '23503';
/** From this version on, RESTRICT has an error of its own. */
const RESTRICT_VERSION = 18;

type Values = TextRows[number];

export function parentMissing(key: CrossingKey, values: Values): pg.DatabaseError {
  const { name, child, parent } = key;
  const message = `insert or update on table "${child.name}" violates foreign key constraint "${name}"`;
  return violation(
    key,
    FOREIGN_KEY_VIOLATION,
    message,
    `${shown(child.columns, values)} is not present in table "${parent.name}".`,
  );
}

export function stillReferenced(
  key: CrossingKey,
  values: Values,
  restricts: boolean,
  version: number,
): pg.DatabaseError {
  const { name, child, parent } = key;
  const isOwn = restricts && version >= RESTRICT_VERSION;
  return violation(
    key,
    isOwn ? '23001' : FOREIGN_KEY_VIOLATION,
    `update or delete on table "${parent.name}" violates ${isOwn ? 'RESTRICT setting of ' : ''}foreign key constraint "${name}" on table "${child.name}"`,
    `${shown(parent.columns, values)} is ${isOwn ? '' : 'still '}referenced from table "${child.name}".`,
  );
}

/** A key that does not exist yet can be listed in the config only by a column. */
export function keyCrosses(
  key: { name: string; listedAs: string },
  child: string,
  parent: string,
  cause?: Error,
): YardError {
  return new YardError(
    'PGYARD_FOREIGN_KEY_CROSSES',
    `by its foreign key "${key.name}", a row of "${child}" would point to a row of "${parent}" that is on another shard.`,
    `if rows may point to other tenants' rows, list "${key.listedAs}" under "crossing" for that table in pgyard.json, and run "pgyard init".`,
    { cause },
  );
}

const moved = new WeakSet<object>();

/** A parent has changed shards between its look-up and its child's arrival. */
export function parentMoved(parent: string): pg.DatabaseError {
  const message = `could not serialize access: a row of "${parent}" went to another shard as it was given a child`;
  const error = serverError('40001', message, 'Run the transaction again.');
  moved.add(error);
  return error;
}

export function isParentMoved(error: unknown): boolean {
  return moved.has(error as object);
}

function shown(columns: readonly string[], values: Values): string {
  return `Key (${columns.join(', ')})=(${values.join(', ')})`;
}

function violation({ name, child }: CrossingKey, code: string, message: string, detail: string): pg.DatabaseError {
  return Object.assign(serverError(code, message), {
    detail,
    constraint: name,
    schema: child.schema,
    table: child.name,
  });
}
