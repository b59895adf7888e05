import { YardError } from '@pgyard/errors';
import { SqlBuilder } from '@pgyard/planner';
import { RELAYED_NOTIFICATION, RELAYED_ROW } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { TransactionWork } from '../../session/transaction-work';
import { recordFields } from '../attempt/record-fields';
import type { FollowUp } from './follow-up';

type Row = readonly [schema: string, table: string, columns: readonly string[], record: string];

/** What a function or trigger did on another shard that belongs on the home shard. */
export type Relayed =
  | readonly [kind: typeof RELAYED_NOTIFICATION, work: readonly [channel: string, payload: string | null]]
  | readonly [kind: typeof RELAYED_ROW, work: Row];

const MAX_VALUES = 20_000;

export function isRelayed(entry: readonly [string | null, unknown]): entry is Relayed {
  return entry[0] === RELAYED_NOTIFICATION || entry[0] === RELAYED_ROW;
}

/** Repeats it there in the same transaction, so that the server keeps or drops it with the rest. */
export async function relayHome(followUp: FollowUp, work: TransactionWork, entries: readonly Relayed[]): Promise<void> {
  let run: Row[] = [];
  for (const [kind, row] of entries) {
    if (kind !== RELAYED_ROW) continue;
    // Rows keep their order, also between tables, for the sake of ids and foreign keys.
    const isAlike = JSON.stringify(row.slice(0, 3)) === JSON.stringify(run[0]?.slice(0, 3));
    if (!isAlike || run.length * row[2].length > MAX_VALUES) {
      await insert(followUp, work, run);
      run = [];
    }
    run.push(row);
  }
  await insert(followUp, work, run);

  const sent = entries.flatMap(([kind, notification]) => (kind === RELAYED_NOTIFICATION ? [notification] : []));
  if (sent.length === 0) return;
  const notify = new SqlBuilder().add(
    'select pg_catalog.pg_notify(channel, payload) from rows from (pg_catalog.unnest(',
  );
  notify.bind(sent.map(([channel]) => channel)).add('::pg_catalog.text[]), pg_catalog.unnest(');
  // pg_notify takes NULL for '', and with array_nulls off a NULL in an array would be read as text.
  notify.bind(sent.map(([, payload]) => payload ?? '')).add('::pg_catalog.text[])) sent(channel, payload)');
  await followUp.run(notify);
}

async function insert(followUp: FollowUp, work: TransactionWork, rows: readonly Row[]): Promise<void> {
  if (!rows[0]) return;
  const [schema, name, columns] = rows[0];
  const table = work.expected(schema, name);
  if (!table) {
    throw new YardError(
      'PGYARD_TRIGGER_REACH',
      `a function or trigger has inserted into "${name}", which is only on the home shard, in a way that pgyard did not foresee.`,
      'insert that row with a statement of its own, or with a plain INSERT in a row trigger.',
    );
  }
  const sql = new SqlBuilder().add(`insert into ${pg.escapeIdentifier(schema)}.${pg.escapeIdentifier(name)} `);
  sql.add(`(${columns.map(pg.escapeIdentifier).join(', ')}) overriding system value values `);
  rows.forEach(([, , , record], number) => {
    recordFields(record).forEach((value, at) => {
      sql.add(at > 0 ? ', ' : number > 0 ? '), (' : '(');
      if ([...table.ids, ...table.generated].includes(columns[at] ?? '')) sql.add('default');
      else sql.bind(value);
    });
  });
  await followUp.run(sql.add(')'));
}
