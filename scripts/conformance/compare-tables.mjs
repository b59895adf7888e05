import pg from 'pg';

import { formatTableName, tableSql } from '../../dist/admin/index.js';

/**
 * Asks the shards themselves, so that a fault in the pool's reads cannot hide one in its writes. Only the files' columns
 * are compared, since a default may hold the time.
 */
export async function compareTables(files, { way, map, shards, database, plain }) {
  const servers = shards.map(({ primary }) => new pg.Pool({ ...primary.options, database }));
  try {
    for (const { table, columns } of files) {
      const rowsOn = async (server) => {
        const { rows } = await server.query(`SELECT ROW(${columns.join(', ')})::text AS row FROM ${tableSql(table)}`);
        return rows.map(({ row }) => row);
      };
      const wanted = (await rowsOn(plain)).sort();
      const { kind } = map.placementOf(table.schema, table.name);
      const held = await Promise.all((kind === 'home' ? servers.slice(0, 1) : servers).map(rowsOn));
      for (const got of kind === 'reference' ? held : [held.flat()]) {
        got.sort();
        const at = [...wanted, undefined].findIndex((row, index) => row !== got[index]);
        if (at < 0) continue;
        throw new Error(
          `${formatTableName(table)} differs when loaded by ${way}: shards have ${got[at] ?? 'no more rows'} where one server has ${wanted[at] ?? 'no more rows'}.`,
        );
      }
    }
  } finally {
    await Promise.all(servers.map((server) => server.end()));
  }
}
