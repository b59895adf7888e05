import { YardError } from '@pgyard/errors';
import { Destination, SqlBuilder } from '@pgyard/planner';
import { claimTableName } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { Transaction } from '../../session/transaction';
import { shardsOfParents } from './find-parents';
import type { FollowUp } from './follow-up';
import { addMatch } from './match-values';

/**
 * Under a deferred foreign key a row can come before its parent, and waits on the home shard. Takes out those whose
 * parents have since come to other shards. `written` are the tables that may have new rows; undefined stands for all.
 */
export async function followLateParents(
  followUp: FollowUp,
  { work }: Transaction,
  written: readonly string[] | undefined,
): Promise<void> {
  for (const { name, values } of [...work.orphans.values()]) {
    const schema = await followUp.schemaOf([name.name]);
    const table = schema.relation(name);
    const destination = table && new Destination(table, followUp.map, schema);
    const parent = destination?.ancestry?.steps[0].parent;
    if (!destination || !parent || written?.includes(parent.name) === false) continue;
    const { placing, map } = destination;
    const waiting = [...values.values()];
    const owners = await shardsOfParents(followUp, destination, waiting);
    const rows = waiting.filter((_, at) => owners[at] !== map.home);
    if (rows.length === 0) continue;
    const columns = placing.map((column) => column.name);
    const texts = columns.map(
      (column) => `pgyard.text_of(t.${pg.escapeIdentifier(column)}) COLLATE pg_catalog."default"`,
    );
    const sql = new SqlBuilder().add(
      'SELECT pg_catalog.bool_and(pgyard.evict_row(tableoid, ctid, texts))',
      ` FROM (SELECT tableoid, ctid, ARRAY[${texts.join(', ')}] AS texts FROM ${claimTableName(name.schema, name.name)} t WHERE `,
    );
    addMatch(sql, { columns, typesSql: placing.map(({ baseTypeSql }) => baseTypeSql), rows }).add(' OFFSET 0) waiting');
    if ((await followUp.run(sql, { shard: map.home }))[0]?.[0] !== 'f') continue;
    throw new YardError(
      'PGYARD_KEY_CHANGE',
      `rows of "${name.name}" were written before their parent, and cannot be moved to its shard.`,
      'insert the parent first (docs/related-tables.md#changing-the-parent).',
    );
  }
}
