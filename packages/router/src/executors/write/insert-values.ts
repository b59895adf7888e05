import { SqlBuilder, unsupported, type Column, type InsertValues, type KeyValue } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import type pg from 'pg';
import { drawDefaults } from './fill-defaults';
import { ownersOfTexts } from './owners-of-texts';
import { ROW_NUMBER, sendInserts } from './send-inserts';
import type { WriteRun } from './write-run';
import { shardsOfParents } from '../related/find-parents';

/** For each row, the values that the router has worked out, by the column's place in the statement. */
type Worked = Map<number, string | null>[];

/** Sends each shard the rows of a VALUES list that it owns, in the caller's own words. */
export async function insertValues(run: WriteRun, insert: InsertValues): Promise<pg.QueryResult> {
  const { destination, rows } = insert;
  const width = rows[0]?.length ?? 0;
  const given = insert.columns.slice(0, width);
  const nullable = destination.takesNulls
    ? destination.placing.filter((column) => !destination.defaults.has(column))
    : [];
  const added = [...destination.defaults.keys(), ...nullable].filter((column) => !given.includes(column));
  const columns = [...given, ...added];
  const cells = insert.cells();
  const overrides = (column: Column | undefined, index: number): boolean =>
    column?.identity === 'always' && !insert.override && rows.some((row) => row[index]?.kind !== 'default');
  // Each of these is an error that our rewriting would hide.
  const isUneven =
    rows.some((row) => row.length !== width) ||
    width > insert.columns.length ||
    width < (insert.text().columns?.length ?? 0);
  if (isUneven || given.some(overrides)) await run.check();
  if (cells.length !== rows.length)
    throw unsupported('pgyard cannot split this VALUES list.', 'write it without brackets around it.');

  const worked: Worked = rows.map(() => new Map<number, string | null>());
  const placing = destination.placing.map((column) => columns.indexOf(column));
  const [keyIndex = -1] = placing;
  const keyOf = (row: number, index = keyIndex): KeyValue => {
    const cell = rows[row]?.[index];
    return cell?.kind === 'written' ? cell.key?.(run.values) : undefined;
  };
  await evaluate(
    run,
    insert,
    worked,
    (row, index) =>
      placing.includes(index) && rows[row]?.[index]?.kind === 'written' && keyOf(row, index) === undefined,
  );
  for (const column of [...destination.defaults.keys(), ...nullable]) {
    const [index, routed] = [columns.indexOf(column), destination.defaults.get(column)];
    const lacking = worked.filter((_, row) => (rows[row]?.[index]?.kind ?? 'default') === 'default');
    const values = routed ? await drawDefaults(run, destination.table, column, routed, lacking.length) : [];
    lacking.forEach((row, at) => row.set(index, values[at] ?? null));
  }

  const ownerOfText = await ownersOfTexts(
    run,
    insert,
    worked.map((values) => values.get(keyIndex)),
  );
  const textsOf = (values: Worked[number], row: number): (string | null)[] =>
    placing.map((index) => (values.has(index) ? values.get(index) : keyOf(row, index))?.toString() ?? null);
  const ownerOf = (values: Worked[number], row: number): ShardName => {
    if (values.has(keyIndex)) return ownerOfText(values.get(keyIndex));
    const key = keyOf(row);
    if (key === undefined && destination.key) throw destination.keyMissing('gives no value');
    return destination.ownerOf(key ?? null);
  };
  const owners = destination.ancestry
    ? await shardsOfParents(run.followUp, destination, worked.map(textsOf))
    : worked.map(ownerOf);
  if (rows.length === 1) run.rowKey = worked[0]?.get(keyIndex);
  return sendInserts(run, insert, columns, owners, (sql, places, numbered) => {
    sql.add('VALUES ');
    for (const row of places) {
      sql.add(row === places[0] ? '(' : ', (');
      columns.forEach((column, index) => {
        const carriesNumber = numbered && index === keyIndex;
        sql.add(index > 0 ? ', ' : '', carriesNumber ? `CASE WHEN ${ROW_NUMBER.set(`'${row}'`)} THEN CAST(` : '');
        const value = worked[row]?.get(index);
        if (value === undefined) sql.add(cells[row]?.[index] ?? 'DEFAULT');
        else sql.addText(value);
        if (carriesNumber) sql.add(` AS ${column?.baseTypeSql}) END`);
      });
      sql.add(')');
    }
  });
}

/** Works out, in one statement, the values that need other shards and the keys that are not plain constants. */
async function evaluate(
  run: WriteRun,
  insert: InsertValues,
  worked: Worked,
  isNeeded: (row: number, index: number) => boolean,
): Promise<void> {
  const wanted = insert.rows.flatMap((cells, row) =>
    cells.flatMap((cell, index) => (cell.kind === 'remote' || isNeeded(row, index) ? [{ row, index }] : [])),
  );
  if (wanted.length === 0) return;
  await run.check();
  const sql = new SqlBuilder(run.values).add(insert.text().prefix, ' VALUES ');
  // A cast to text would follow the client's settings, so each of the table's columns has one of its own here.
  const indexes = [...new Set(wanted.map(({ index }) => index))];
  for (const [at, { row, index }] of wanted.entries()) {
    const column = insert.columns[index];
    if (!column) throw unsupported('this INSERT sets part of a column from another shard.', 'read the value first.');
    const cell = insert.cells()[row]?.[index] ?? '';
    const place = indexes.indexOf(index);
    sql.add(at > 0 ? ', (' : '(', 'NULL, '.repeat(place), 'CAST(', cell, ` AS ${column.baseTypeSql})`);
    sql.add(', NULL'.repeat(indexes.length - place - 1), ')');
  }
  const { rows } = await run.read(sql);
  wanted.forEach(({ row, index }, at) => worked[row]?.set(index, rows[at]?.[indexes.indexOf(index)] ?? null));
}
