import { sqlStateOf, YardError } from '@pgyard/errors';
import { linksOf, SqlBuilder, type Relation } from '@pgyard/planner';
import pg from 'pg';
import type { Topology } from '../../cluster/map/topology';
import { askAgainIfLost } from '../../cluster/nodes/control';
import { addMatch } from './match-values';
import { FOREIGN_KEY_VIOLATION } from './violations';
import type { SharedSchema } from '../../cluster/schema/shared-schema';
import type { Transaction } from '../../session/transaction';

export function isViolation(error: unknown): error is pg.DatabaseError {
  return sqlStateOf(error) === FOREIGN_KEY_VIOLATION;
}

/**
 * A shard says that a parent is missing when it is only elsewhere, and an application would believe that. Gives the
 * error to throw: the shard's own, unless the parent is found.
 */
export async function explainViolation(
  error: pg.DatabaseError,
  topology: Topology,
  shared: SharedSchema,
  transaction: Transaction | undefined,
): Promise<Error> {
  const { map } = topology;
  const { schema = '', table: name = '', constraint, detail = '' } = error;
  // The other error of a foreign key, about a parent that is still needed, quotes three names.
  if (!map || map.shards.length < 2 || error.message.split('"').length !== 5) return error;
  try {
    const table = (await shared.cache.load([name], [])).relation({ schema, name });
    const key = table && linksOf(table, map).find((link) => link.name === constraint);
    const values = key && valuesIn(detail, key.columns);
    if (!values) return error;
    const { move } = map.document;
    const withCopies = move?.phase === 'clean' ? move.from : move?.to;
    // There a row would prove nothing.
    const shards = [...topology.shards.values()].filter(
      (shard) => shard.name !== withCopies && !transaction?.deletedOn.has(shard),
    );
    const typesSql = key.columns.map((column) => table.columns.find((one) => one.name === column)?.baseTypeSql ?? '');
    const from = `${pg.escapeIdentifier(key.parent.schema)}.${pg.escapeIdentifier(key.parent.name)}`;
    const wanted = { columns: key.parentColumns, typesSql, rows: [values] };
    const { text, values: bound } = addMatch(new SqlBuilder().add(`SELECT FROM ${from} t WHERE `), wanted);
    const found = await Promise.all(
      shards.map((shard) => askAgainIfLost(shard, () => shard.waitForPrimary(performance.now()), text, bound)),
    );
    return found.flat().length > 0 ? crosses(table, key.name, key.parent.name, error) : error;
  } catch {
    // The shard's error is the best that is known.
    return error;
  }
}

/** The detail has them as `(columns)=(values)`. */
function valuesIn(detail: string, columns: readonly string[]): string[] | undefined {
  const opening = `(${columns.join(', ')})=(`;
  const start = detail.indexOf(opening);
  const text = detail.slice(start + opening.length, detail.lastIndexOf(')'));
  const values = columns.length === 1 ? [text] : text.split(', ');
  return start >= 0 && values.length === columns.length ? values : undefined;
}

function crosses(table: Relation, key: string, parent: string, cause: Error): YardError {
  if (key === table.placedBy) {
    return new YardError(
      'PGYARD_KEY_CHANGE',
      `this statement gives a row of "${table.name}" a parent on another shard, where pgyard cannot move it.`,
      'insert the row anew with a plain INSERT (docs/related-tables.md#changing-the-parent).',
      { cause },
    );
  }
  return new YardError(
    'PGYARD_FOREIGN_KEY_CROSSES',
    `by its foreign key "${key}", a row of "${table.name}" would point to a row of "${parent}" that is on another shard.`,
    `if rows may point to other tenants' rows, list "${key}" under "crossing" for that table in pgyard.json, and run "pgyard init".`,
    { cause },
  );
}
