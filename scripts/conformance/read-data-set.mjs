import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

import { decodeText } from '../../dist/admin/index.js';
import { readQueries } from './read-queries.cjs';

export async function readDataSet(directory) {
  const read = (name) => {
    try {
      return decodeText(readFileSync(join(directory, name)));
    } catch (cause) {
      const problem = cause.code === 'ENOENT' ? 'there is no such file.' : cause.message;
      throw new Error(`${join(directory, name)}: ${problem}`, { cause });
    }
  };
  const queries = await readQueries(read('queries.sql'));
  if (queries.length === 0) throw new Error(`${join(directory, 'queries.sql')} holds no statement.`);
  const csvFiles = readdirSync(directory).filter((name) => /^[^.].*\.csv$/i.test(name));
  return { schema: read('schema.sql'), tables: read('tables.json'), queries, csvFiles, read };
}
