import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';

/** Sends the data in chunks of `size` bytes, one for each turn of the event loop, and gives the row count. */
export async function copyIn(client: pg.ClientBase, sql: string, data: string | Buffer, size = Infinity) {
  const bytes = Buffer.from(data);
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += size) {
      yield bytes.subarray(at, at + size);
      await new Promise(setImmediate);
    }
  }
  const stream = client.query(copyFrom(sql));
  await pipeline(Readable.from(chunks()), stream);
  return stream.rowCount;
}

export async function copyOut(client: pg.ClientBase, sql: string) {
  const stream = client.query(copyTo(sql));
  const data = Buffer.concat(await stream.toArray());
  return { data, rowCount: stream.rowCount };
}
