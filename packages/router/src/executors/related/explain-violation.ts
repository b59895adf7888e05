import { sqlStateOf, YardError } from '@pgyard/errors';
import { linksOf, type SqlBuilder, type Relation } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import type { Topology } from '../../cluster/map/topology';
import { askAgainIfLost } from '../../cluster/nodes/control';
import { findRows } from './find-rows';
import { FOREIGN_KEY_VIOLATION, keyCrosses, parentMoved } from './violations';
import type { SharedSchema } from '../../cluster/schema/shared-schema';
import type { Request } from '../../session/request';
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
  { sentToParents: sent }: Request,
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
    const parent = (await shared.cache.load([key.parent.name], [])).relation(key.parent);
    const ask = async ({ text, values }: SqlBuilder, name: ShardName): Promise<TextRows> => {
      const shard = topology.shard(name);
      // There it may be the failed transaction's own DELETE that was undone.
      if (transaction?.deletedOn.has(shard)) return [];
      return askAgainIfLost(shard, () => shard.waitForPrimary(performance.now()), text, values);
    };
    const found = parent && (await findRows(parent, { columns: key.parentColumns, rows: [values] }, map, ask));
    const shard = found?.get(0);
    if (shard === undefined) return error;
    const row = JSON.stringify(values);
    const wasSent = sent?.key === key.name && sent.shards.has(row);
    if (wasSent && sent.shards.get(row) !== shard) return parentMoved(key.parent.name);
    return crosses(table, key.name, key.parent.name, error);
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
  return keyCrosses({ name: key, listedAs: key }, table.name, parent, cause);
}
