import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import { YardError } from '@pgyard/errors';
import type { PoolClient } from '@pgyard/router';
import { escapeLiteral } from 'pg';
import { from as copyFrom } from 'pg-copy-streams';

import { piecesOf } from './read-migrations';
import type { FileStatement } from './split-steps';

const CANNOT_SPREAD = ['PGYARD_WRITE_SPREAD', 'PGYARD_KEY_REQUIRED', 'PGYARD_KEY_COLUMN'];

export async function sendStatement(client: PoolClient, { sql, data, query }: FileStatement): Promise<void> {
  if (data !== undefined) await pipeline(Readable.from(bytesOf(data)), client.query(copyFrom(sql)));
  else if (query) await sendQuery(client, sql, query);
  else await client.query(sql);
}

/**
 * An old data migration may be one that cannot run across shards, and yet have no rows to work on in a new cluster. A
 * pool runs a DO block if its sharded tables are empty and stay so.
 */
async function sendQuery(client: PoolClient, sql: string, query: FileStatement['query']): Promise<void> {
  await client.query('SAVEPOINT pgyard_statement');
  try {
    await client.query(sql);
  } catch (error) {
    if (!(error instanceof YardError) || !CANNOT_SPREAD.includes(error.code)) throw error;
    await client.query('ROLLBACK TO pgyard_statement');
    const body = query === 'rows' ? `FOR pgyard_row IN ${sql}\nLOOP END LOOP` : `${sql}\n`;
    const block = `DECLARE pgyard_row record; BEGIN ${body}; END`;
    await client.query(`DO ${escapeLiteral(block)}`).catch(() => Promise.reject(error));
  }
  await client.query('RELEASE pgyard_statement');
}

function* bytesOf(text: string): Generator<Buffer> {
  for (const piece of piecesOf(text)) yield Buffer.from(piece);
}
