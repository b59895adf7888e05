import { keyTextSql } from '@pgyard/shard-map/internal';
import type { Ancestry } from '../placement/parents';
import type { Relation } from '../schema/schema';
import { quoteIdentifier } from '../sql/names';

/** The parts of a query that leads from a parent row, called `t`, to its shard key. */
export interface ParentLookup {
  readonly from: string;
  /** As `storedKeyOf` reads it. NULL if a row on the way has no parent or key, and so all are on the home shard. */
  readonly key: string;
}

export function parentLookup({ steps, placement, type }: Ancestry): ParentLookup {
  const column = (step: number, name = ''): string => `${aliasOf(step)}.${quoteIdentifier(name)}`;
  const from = steps.map(({ key, parent }, step) => {
    const table = `${tableSql(parent)} ${aliasOf(step)}`;
    const matches = key.columns.map((name, at) => `${column(step, key.parentColumns[at])} = ${column(step - 1, name)}`);
    return step === 0 ? table : `LEFT JOIN ${table} ON ${matches.join(' AND ')}`;
  });
  return { from: from.join(' '), key: keyTextSql(type, column(steps.length - 1, placement.key)) };
}

function aliasOf(step: number): string {
  return step === 0 ? 't' : `t${step}`;
}

/** For FROM: the rows that a foreign key can point to. */
export function tableSql({ schema, name, hasChildren }: Relation): string {
  return `${hasChildren ? 'ONLY ' : ''}${quoteIdentifier(schema)}.${quoteIdentifier(name)}`;
}
