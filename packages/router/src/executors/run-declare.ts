import { SqlBuilder, unsupported, type DeclarePlan } from '@pgyard/planner';
import pg from 'pg';
import { unnamed } from '../driver/query-options';
import { notInSubmittable, type Answer } from '../session/request';
import type { Attempt } from './attempt/attempt';
import { readText } from './attempt/read-text';
import type { Runner } from './attempt/runner';
import { addTextRows, textColumn } from './attempt/text-rows';

/** A pseudo-type, such as `record`, has no name here: no text can be cast to it. */
const TYPES_SQL = `select case when t.typtype <> 'p' then pg_catalog.format_type(t.oid, c.modifier) end
  from rows from (pg_catalog.unnest($1::pg_catalog.oid[]), pg_catalog.unnest($2::pg_catalog.int4[]))
    with ordinality c (type, modifier, position)
  left join pg_catalog.pg_type t on t.oid = c.type order by c.position`;

/** Reads a cursor's rows from the shards, and declares it over those on the home shard, where FETCH and MOVE then go. */
export async function runDeclare({ head, query }: DeclarePlan, attempt: Attempt, runner: Runner): Promise<Answer> {
  const { session, job } = attempt;
  const { request } = job;
  if (request.submittable) throw notInSubmittable('DECLARE over several shards');
  const target = job.role.role === 'replica' ? 'replica' : 'primary';
  const { rows, fields } = await readText(session, job, runner, { text: query, values: request.values }, target);
  const given = [fields.map(({ dataTypeID }) => dataTypeID), fields.map(({ dataTypeModifier }) => dataTypeModifier)];
  const types = await session.schema.ask(TYPES_SQL, given, true);
  const list = fields.map(({ name }, index) => {
    const type = types[index]?.[0];
    if (type) return `${textColumn(index, type)} AS ${pg.escapeIdentifier(name)}`;
    throw unsupported(
      `this cursor reads several shards, and its column "${name}" has a type that cannot be sent from one server to another.`,
      'cast the column to text or to a named type.',
    );
  });
  const sql = new SqlBuilder().add(`${head} SELECT ${list.join(', ')} FROM `);
  const { text, values } = addTextRows(sql, rows, Math.max(1, fields.length));
  const route = { shard: attempt.home, target } as const;
  return runner.run(session, { ...request, text, values, options: unnamed(request.options), route });
}
