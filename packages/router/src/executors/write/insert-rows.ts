import { SqlBuilder, type Insert, type InsertSelect } from '@pgyard/planner';
import type pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { drawDefaults } from './fill-defaults';
import { ownersOfTexts } from './owners-of-texts';
import { ROW_NUMBER, sendInserts } from './send-inserts';
import { addTextRows, textColumn } from '../attempt/text-rows';
import type { WriteRun } from './write-run';
import { shardsOfParents } from '../related/find-parents';

/** Runs the SELECT of an INSERT like any other, then places its rows. */
export async function insertSelect(run: WriteRun, insert: InsertSelect): Promise<pg.QueryResult> {
  await run.check();
  const { rows, types } = await run.readTyped(new SqlBuilder(run.values).add(insert.select()));
  return insertRows(run, insert, rows, types);
}

/** Each value is read back as the type that it had, so the shard converts it just as the caller's statement would. */
export async function insertRows(
  run: WriteRun,
  insert: Insert,
  rows: TextRows,
  givenTypes: readonly string[],
): Promise<pg.QueryResult> {
  const { destination } = insert;
  const columns = insert.columns.slice(0, givenTypes.length);
  const types = [...givenTypes];
  for (const [column, routed] of destination.defaults) {
    const given = columns.indexOf(column);
    if (given >= 0 && !(column.identity && insert.override === 'user')) continue;
    const index = given >= 0 ? given : columns.push(column) - 1;
    types[index] = column.baseTypeSql;
    const values = await drawDefaults(run, destination.table, column, routed, rows.length);
    rows.forEach((row, at) => (row[index] = values[at] ?? null));
  }
  const indexes = destination.placing.map((column) => columns.indexOf(column));
  if (indexes.includes(-1) && !destination.takesNulls) throw destination.keyMissing('gives no value');

  const placing = rows.map((row) => indexes.map((index) => row[index] ?? null));
  const keys = placing.map(([key]) => key);
  const owners = destination.ancestry
    ? await shardsOfParents(run.followUp, destination, placing)
    : keys.map(await ownersOfTexts(run, insert, keys));
  return sendInserts(run, insert, columns, owners, (sql, places, numbered) => {
    const own = places.map((place) => (numbered ? [...(rows[place] ?? []), String(place)] : (rows[place] ?? [])));
    sql.add(`SELECT ${types.map((type, index) => textColumn(index, type)).join(', ')} FROM `);
    addTextRows(sql, own, types.length + Number(numbered));
    if (numbered) sql.add(` WHERE ${ROW_NUMBER.set(`pgyard_rows.c${types.length}`)}`);
  });
}
