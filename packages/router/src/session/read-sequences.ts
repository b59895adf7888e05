import pg from 'pg';
import type { Connection } from '../driver/connection';

/** Stands for lastval() among the names of sequences. */
export const LAST = '';

// Only a block can ask for a value that may not be there and leave the transaction whole. A setting carries its data.
const READ_SQL = `do $$
  declare
    wanted pg_catalog.jsonb := pg_catalog.current_setting('pgyard.sequences');
    found pg_catalog.jsonb := '{}';
    name pg_catalog.text;
  begin
    for name in select pg_catalog.jsonb_array_elements_text(wanted->'names')
      union select seqrelid::pg_catalog.regclass::pg_catalog.text from pg_catalog.pg_sequence where wanted->>'all' = 'true'
    loop
      begin
        found := found || pg_catalog.jsonb_build_object(name,
          case name when '' then pg_catalog.lastval() else pg_catalog.currval(name::pg_catalog.regclass) end::pg_catalog.text);
      exception when others then null;
      end;
    end loop;
    perform pg_catalog.set_config('pgyard.sequences', found::pg_catalog.text, true);
  end $$;
  select pg_catalog.current_setting('pgyard.sequences')`;

/** What currval() and lastval() give on a connection, for those of the sequences that have a value there. */
export async function readSequences(
  connection: Connection,
  names: Iterable<string>,
  all: boolean,
): Promise<Map<string, string>> {
  const wanted = pg.escapeLiteral(JSON.stringify({ names: [LAST, ...names], all }));
  const rows = await connection.rows(`select pg_catalog.set_config('pgyard.sequences', ${wanted}, true); ${READ_SQL}`);
  return new Map(Object.entries(JSON.parse(rows[0]?.[0] ?? '{}') as Record<string, string>));
}
