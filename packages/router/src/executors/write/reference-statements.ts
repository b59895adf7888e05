import { YardError } from '@pgyard/errors';
import { SqlBuilder, type Column, type Relation } from '@pgyard/planner';
import pg from 'pg';
import { recordFields } from '../attempt/record-fields';
import { addTextRows, textColumn } from '../attempt/text-rows';
import { changedUnderway } from './write-run';

/** One row's change on the home shard, as the text of a record. */
export interface Change {
  readonly table: Relation;
  readonly before: string | undefined;
  readonly after: string | undefined;
}

/** A statement that makes some of those changes on another shard, where it should change `count` rows. */
export interface RepeatedChange {
  readonly table: Relation;
  readonly text: string;
  readonly values: unknown[];
  readonly count: number;
}

type Row = (string | null)[];

interface Batch {
  readonly table: Relation;
  readonly kind: 'insert' | 'update' | 'delete';
  readonly rows: { before: Row; after: Row }[];
  /** Of the rows that it has changed. */
  readonly keys: Set<string>;
}

const quote = pg.escapeIdentifier;

/** Neighbouring changes of one kind become one statement, within which constraints see them all, as they did at home. */
export function statementsFor(changes: readonly Change[]): RepeatedChange[] {
  checkNoPartitionMove(changes);
  const batches: Batch[] = [];
  for (const { table, before, after } of changes) {
    const kind = before === undefined ? 'insert' : after === undefined ? 'delete' : 'update';
    const row = { before: fieldsOf(before, table), after: fieldsOf(after, table) };
    const keyOf = (fields: Row): string =>
      JSON.stringify(hasLooseKey(table) ? fields : table.primaryKey.map((name) => fields[indexOf(table, name)]));
    let batch = batches.at(-1);
    // A statement changes a row only once, and without a primary key it cannot tell equal rows apart.
    if (batch?.table !== table || batch.kind !== kind || (kind !== 'insert' && batch.keys.has(keyOf(row.before)))) {
      batches.push((batch = { table, kind, rows: [], keys: new Set() }));
    }
    batch.rows.push(row);
    if (kind !== 'insert') batch.keys.add(keyOf(kind === 'update' ? row.after : row.before));
    if (kind === 'update' && hasLooseKey(table)) batch.keys.add(keyOf(row.before));
  }
  return batches.flatMap((batch) => {
    const sql = statementFor(batch);
    return sql ? [{ table: batch.table, text: sql.text, values: sql.values, count: batch.rows.length }] : [];
  });
}

/** Two rows can share a deferrable key for a while, so there it takes all its values to name a row. */
function hasLooseKey({ deferrable }: Relation): boolean {
  return deferrable.some(({ isPrimary }) => isPrimary);
}

/** A row that changes partition is recorded as deleted and inserted. Repeated so, it would set off ON DELETE actions. */
function checkNoPartitionMove(changes: readonly Change[]): void {
  const rootOf = ({ table }: Change): string | undefined =>
    table.referenced ? table.ancestors.at(-1)?.name : undefined;
  const emptied = new Set(changes.filter(({ after }) => after === undefined).map(rootOf));
  const name = changes
    .filter(({ before }) => before === undefined)
    .map(rootOf)
    .find((root) => root !== undefined && emptied.has(root));
  if (name === undefined) return;
  throw new YardError(
    'PGYARD_KEY_CHANGE',
    `this statement moves rows between partitions of the reference table "${name}", at which foreign keys point.`,
    'in one transaction, insert the new rows, point the others at them, and delete the old ones.',
  );
}

function statementFor({ table, kind, rows }: Batch): SqlBuilder | undefined {
  const { columns, primaryKey } = table;
  const name = `${quote(table.schema)}.${quote(table.name)}`;
  const stored = columns.filter(({ generated }) => !generated);
  const source = (sql: SqlBuilder): SqlBuilder => {
    const texts = rows.map(({ before, after }) => [...after, ...before]);
    return addTextRows(sql, texts, columns.length * (kind === 'update' ? 2 : 1));
  };
  const now = (column: Column): string => textColumn(columns.indexOf(column), column.baseTypeSql);
  const was = (column: Column): string =>
    textColumn(columns.indexOf(column) + (kind === 'update' ? columns.length : 0), column.typeSql);
  if (kind === 'insert') {
    const list = stored.map((column) => quote(column.name)).join(', ');
    return source(
      new SqlBuilder().add(
        `INSERT INTO ${name} (${list}) OVERRIDING SYSTEM VALUE SELECT ${stored.map(now).join(', ')} FROM `,
      ),
    );
  }

  const byKey = (alias: string): string[] =>
    columns
      .filter((column) => primaryKey.includes(column.name))
      .map((column) => `${alias}.${quote(column.name)} = ${was(column)}`);
  const alike = stored.map((column) => `o.${quote(column.name)}::text IS NOT DISTINCT FROM ${was(column)}::text`);
  const match =
    primaryKey.length > 0 && !hasLooseKey(table)
      ? byKey('t').join(' AND ')
      : `t.ctid = (SELECT ctid FROM ONLY ${name} o WHERE ${[...byKey('o'), ...alike].join(' AND ')} LIMIT 1)`;
  if (kind === 'delete')
    return source(new SqlBuilder().add(`DELETE FROM ONLY ${name} t USING `)).add(` WHERE ${match}`);

  const changed = stored.filter((column) =>
    rows.some(({ before, after }) => before[columns.indexOf(column)] !== after[columns.indexOf(column)]),
  );
  if (changed.length === 0) return undefined;
  const assignments = changed.map((column) => `${quote(column.name)} = ${now(column)}`).join(', ');
  return source(new SqlBuilder().add(`UPDATE ONLY ${name} t SET ${assignments} FROM `)).add(` WHERE ${match}`);
}

function indexOf({ columns }: Relation, name: string): number {
  return columns.findIndex((column) => column.name === name);
}

function fieldsOf(record: string | undefined, table: Relation): Row {
  if (record === undefined) return [];
  const fields = recordFields(record);
  if (fields.length === table.columns.length) return fields;
  throw changedUnderway(`the columns of "${table.name}"`);
}
