import { compareSql, comparisonOf, type Comparison } from '@pgyard/shard-map/internal';

import type { MoverConnection } from '../cluster/mover-connection';
import { isSharded, placingColumns } from '../cluster/row-key';
import type { Table } from '../cluster/tables';
import { describeValues, textSql, type Problem, type TextValues } from './problem';

interface Part {
  /** A column or an expression. */
  readonly sql: string;
  readonly comparison: Comparison;
}

/** The index of a primary key, or of a unique or exclusion constraint, or one that is unique by itself. */
export interface UniqueIndex {
  readonly table: Table;
  readonly name: string;
  readonly isExclusion: boolean;
  readonly isDeferrable: boolean;
  readonly nullsAreEqual: boolean;
  readonly predicate: string;
  readonly parts: readonly Part[];
  /** All that its parts and its predicate read. */
  readonly columns: readonly string[];
}

/** Some of a table's rows on one shard. */
export interface Rows {
  readonly server: MoverConnection;
  readonly filter: string;
}

const VALUES_AT_A_TIME = 5000;
const LOOKS = 7;
const BTREE_EQUAL = 3;

const OPERATOR_SQL = `coalesce(k.conexclop[at + 1], (SELECT amopopr FROM pg_opclass o JOIN pg_amop ON amopfamily = opcfamily
  AND amoplefttype = opcintype AND amoprighttype = opcintype AND amopstrategy = ${BTREE_EQUAL} WHERE o.oid = indclass[at]))`;

const INDEXES_SQL = `
  SELECT indrelid::int8::float8 AS oid, c.relname AS name, indisexclusion AS "isExclusion", NOT indimmediate AS "isDeferrable",
    indnullsnotdistinct AS "nullsAreEqual", coalesce(pg_get_expr(indpred, indrelid), 'true') AS predicate,
    (SELECT json_agg(json_build_object('sql', pg_get_indexdef(indexrelid, at + 1, false),
        'comparison', ${comparisonOf(OPERATOR_SQL, 'indcollation[at]')}) ORDER BY at)
     FROM generate_series(0, indnkeyatts - 1) at) AS parts,
    ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = indrelid AND (attnum = ANY (indkey) OR attnum IN (
      SELECT refobjsubid FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = indrelid))) AS columns
  FROM unnest($1::oid[], $2::name[]) sharded(oid, key) JOIN pg_index ON indrelid = sharded.oid JOIN pg_class c ON c.oid = indexrelid
  LEFT JOIN pg_constraint k ON conrelid = indrelid AND conindid = indexrelid AND contype <> 'f' AND conexclop IS NOT NULL
  WHERE (indisunique OR indisexclusion) AND indisvalid AND NOT EXISTS (
    SELECT FROM generate_series(0, indnkeyatts - 1) at JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[at]
    WHERE attname = key AND (SELECT oprname = '=' FROM pg_operator WHERE oid = ${OPERATOR_SQL})
      AND NOT EXISTS (SELECT FROM pg_collation WHERE oid = indcollation[at] AND NOT collisdeterministic))
  ORDER BY indrelid, c.relname`;

/** The unique indexes that lack the shard key, or the column that names the parent, so that two shards can each hold the same value. */
export async function readUniqueIndexes(server: MoverConnection, tables: readonly Table[]): Promise<UniqueIndex[]> {
  const sharded = new Map(tables.filter(isSharded).map((table) => [table.oid, table]));
  const found = await server.rows<Omit<UniqueIndex, 'table'> & { oid: number }>(INDEXES_SQL, [
    [...sharded.keys()],
    [...sharded.values()].map(placingColumns).map(([only, another]) => (another ? null : only)),
  ]);
  return found.map(({ oid, ...index }) => ({ ...index, table: sharded.get(oid) as Table }));
}

/** Looks for a row of `ours` that conflicts with one of `theirs` under the index. */
export async function findConflict(index: UniqueIndex, ours: Rows, theirs: Rows): Promise<Problem | undefined> {
  const { table, name, parts, isExclusion } = index;
  const any = `SELECT FROM ONLY ${table.sql} WHERE ${index.predicate} AND ${theirs.filter} LIMIT 1`;
  if ((await theirs.server.rows(any)).length === 0) return undefined;
  const found = await ours.server.transaction(async () => {
    for await (const shared of sharedValues(index, `ONLY ${table.sql}`, ours, theirs)) {
      // A value that passes from shard to shard would seem to be on both.
      let still = shared;
      for (let look = 0; look < LOOKS && !isExclusion && still.length > 0; look++) {
        const values = still;
        still = await (look % 2 === 0
          ? heldBy(index, ours, values)
          : theirs.server.transaction(() => heldBy(index, theirs, values)));
      }
      if (still[0]) return still[0];
    }
    return undefined;
  });
  if (!found) return undefined;
  const names = parts.map(({ sql }) => sql);
  return [
    'PGYARD_UNIQUE_CONFLICT',
    `${table.sql} has ${describeValues(names, found)} on ${ours.server.label}, and a row on ${theirs.server.label} conflicts with it under the ${isExclusion ? 'exclusion' : 'unique'} constraint "${name}". The move would put both on one shard.`,
    `change or delete one of the two rows, or add ${table.key ? `the shard key ${table.key.sql}` : 'the foreign key to the parent'} to the constraint.`,
  ];
}

/**
 * Within a transaction on our server: reads our values from the FROM item `from` a few at a time, and yields those that
 * their index finds too. The cursor ends with the transaction if the caller stops early.
 */
export async function* sharedValues(
  index: UniqueIndex,
  from: string,
  ours: Rows,
  theirs: Rows,
): AsyncGenerator<TextValues[]> {
  const parts = index.parts.map(({ sql }) => sql);
  const counts = index.nullsAreEqual ? 'true' : `num_nulls(${parts.join(', ')}) = 0`;
  await ours.server
    .query(`DECLARE unique_values NO SCROLL CURSOR FOR SELECT ARRAY[${parts.map(textSql).join(', ')}] AS found
    FROM ${from} WHERE ${index.predicate} AND ${counts} AND ${ours.filter}`);
  for (let count = VALUES_AT_A_TIME; count === VALUES_AT_A_TIME;) {
    const rows = await ours.server.rows<{ found: TextValues }>(`FETCH ${VALUES_AT_A_TIME} FROM unique_values`);
    const values = rows.map(({ found }) => found);
    const shared = await theirs.server.transaction(() => heldBy(index, theirs, values));
    if (shared.length > 0) yield shared;
    count = rows.length;
  }
  await ours.server.query('CLOSE unique_values');
}

/** Within a transaction: the values that the index finds among these rows. */
async function heldBy(index: UniqueIndex, { server, filter }: Rows, all: readonly TextValues[]): Promise<TextValues[]> {
  const { table, parts, predicate } = index;
  // COALESCE gives the type under a domain. An enum's operators take no domain.
  const types = parts.map(
    ({ sql }) => `format_type(pg_typeof((SELECT coalesce(${sql}, NULL) FROM ONLY ${table.sql} LIMIT 0)), -1)`,
  );
  const { names } = await server.row<{ names: string[] }>(
    `SELECT ARRAY[${types.join(', ')}] AS names, set_config('enable_seqscan', 'off', true)`,
  );
  const held: TextValues[] = [];
  // An index can look for a value or for NULL, but not for whichever it is given.
  for (const values of byNulls(all)) {
    const matches = parts.map(({ sql, comparison }, at) =>
      values[0]?.[at] === null
        ? `(${sql}) IS NOT DISTINCT FROM NULL`
        : compareSql(comparison, `(${sql})::${names[at]}`, `pgyard_given.v${at}::${names[at]}`),
    );
    const hits = await server.rows<{ at: number }>(
      `SELECT at::int FROM unnest(${parts.map((_, at) => `$${at + 1}::text[]`).join(', ')})
        WITH ORDINALITY pgyard_given(${parts.map((_, at) => `v${at}`).join(', ')}, at),
        LATERAL (SELECT FROM ONLY ${table.sql} WHERE ${[predicate, filter, ...matches].join(' AND ')} LIMIT 1) hit`,
      parts.map((_, at) => values.map((value) => value[at])),
    );
    held.push(...hits.map(({ at }) => values[at - 1] as TextValues));
  }
  return held;
}

function byNulls(all: readonly TextValues[]): Iterable<TextValues[]> {
  const groups = new Map<string, TextValues[]>();
  for (const values of all) {
    const nulls = values.map((value) => value === null).join();
    const group = groups.get(nulls) ?? [];
    groups.set(nulls, group);
    group.push(values);
  }
  return groups.values();
}
