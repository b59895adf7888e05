import type pg from 'pg';
import { copyIn } from '../support/copy-streams';
import type { Step } from './generate-write';

export interface Outcome {
  code?: string;
  rowCount?: number | null;
}

export async function outcomeOf(client: pg.PoolClient, { text, values, data, ordered }: Step): Promise<Outcome> {
  try {
    if (data !== undefined) return { rowCount: await copyIn(client, text, data, 9) };
    const { command, rowCount, rows, fields } = await client.query({ text, values, rowMode: 'array' });
    const shown = rows.map((row) => JSON.stringify(row));
    const columns = fields.map(({ name, dataTypeID }) => `${name} ${dataTypeID}`);
    return { command, rowCount, columns, rows: ordered ? shown : shown.sort() } as Outcome;
  } catch (error) {
    return { code: (error as pg.DatabaseError).code ?? String(error) };
  }
}
