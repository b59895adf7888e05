import { groupBy, YardError } from '@pgyard/errors';
import { Destination, SqlBuilder, triggerAcrossShards, type Relation, type SchemaSnapshot } from '@pgyard/planner';
import type { ShardName } from '@pgyard/shard-map';
import { claimTableName, storedKeyOf } from '@pgyard/shard-map/internal';
import pg from 'pg';
import type { TextRows } from '../../driver/connection';
import { shardsOfParents } from './find-parents';
import type { FollowUp } from './follow-up';
import { addMatch } from './match-values';

/** Rows of one table, each as the text of a record. */
type TakenRows = readonly [schema: string, table: string, rows: readonly string[]];

/** A row that its guard has taken out: its new values in the placing columns, then itself and all that live with it. */
export type Eviction = readonly [placing: TextRows[number], taken: readonly [TakenRows, ...TakenRows[]]];

const tableOf = ([schema, name]: TakenRows): string => claimTableName(schema, name);

/** Inserts the rows on the shards that own them now. They go in order, since one may be the parent of a later one. */
export async function relocate(followUp: FollowUp, evictions: readonly Eviction[]): Promise<void> {
  const schema = await followUp.schemaOf([...new Set(evictions.flatMap(([, taken]) => taken.map(([, name]) => name)))]);
  for (let start = 0, end = 1; start < evictions.length; start = end++) {
    const top = (at: number): TakenRows => (evictions[at] as Eviction)[1][0];
    while (end < evictions.length && tableOf(top(end)) === tableOf(top(start))) end++;
    const same = evictions.slice(start, end);
    const owners = await ownersOf(followUp, relationOf(top(start), schema), schema, same);
    for (const [shard, own] of groupBy([...same.entries()], ([at]) => owners[at] as ShardName))
      await followUp.run(
        insertSql(
          own.flatMap(([, [, taken]]) => taken),
          schema,
        ),
        { shard },
      );
  }
}

async function ownersOf(
  followUp: FollowUp,
  table: Relation,
  schema: SchemaSnapshot,
  evictions: readonly Eviction[],
): Promise<ShardName[]> {
  const trigger = triggerAcrossShards(table, schema, followUp.map, followUp.session.options.functions);
  if (trigger !== undefined) {
    throw new YardError(
      'PGYARD_KEY_CHANGE',
      `this statement would move rows of "${table.name}" to another shard, where its trigger function ${trigger}() may need other rows than it has seen.`,
      'in one transaction, insert the rows anew and delete the old ones.',
    );
  }
  const rows = evictions.map(([placing]) => placing);
  // Finding an owner joins its shard, which holds off a cutover from there. One may have come just before.
  for (;;) {
    const destination = new Destination(table, followUp.map, schema);
    const owners = await (destination.ancestry ? shardsOfParents : shardsOfKeys)(followUp, destination, rows);
    if (destination.map === followUp.map) return owners;
  }
}

async function shardsOfKeys(followUp: FollowUp, destination: Destination, rows: TextRows): Promise<ShardName[]> {
  const { table, placing, space } = destination;
  const owners = rows.map(([text]) =>
    destination.ownerOf((space && typeof text === 'string' ? storedKeyOf(space.type, text) : null) ?? null),
  );
  const [columns, typesSql] = [placing.map(({ name }) => name), placing.map(({ baseTypeSql }) => baseTypeSql)];
  for (const [, [[place]]] of groupBy([...owners.entries()], ([, shard]) => shard)) {
    const select = new SqlBuilder().add(`SELECT FROM ${claimTableName(table.schema, table.name)} t WHERE false AND `);
    await followUp.read(addMatch(select, { columns, typesSql, rows: rows.slice(place, place + 1) }));
  }
  return owners;
}

/** One statement, at whose end the foreign keys among these rows are checked. */
function insertSql(taken: readonly TakenRows[], schema: SchemaSnapshot): SqlBuilder {
  const sql = new SqlBuilder();
  const tables = groupBy(
    taken.filter(([, , rows]) => rows.length > 0),
    tableOf,
  );
  for (const [at, [table, parts]] of [...tables].entries()) {
    const stored = relationOf(parts[0], schema).columns.filter(({ generated }) => !generated);
    const list = stored.map(({ name }) => pg.escapeIdentifier(name)).join(', ');
    sql.add(at === 0 ? 'WITH' : ',', ` pgyard_${at} AS (INSERT INTO ${table} (${list}) OVERRIDING SYSTEM VALUE`);
    sql.add(` SELECT ${list} FROM pg_catalog.unnest(CAST(`).bind(parts.flatMap(([, , rows]) => rows));
    sql.add(` AS ${table}[])))`);
  }
  return sql.add(' SELECT');
}

function relationOf([schema, name]: TakenRows, snapshot: SchemaSnapshot): Relation {
  const table = snapshot.relation({ schema, name });
  if (table) return table;
  throw new YardError('PGYARD_SCHEMA_CHANGED', `"${name}" changed under this statement.`, 'run it again.');
}
