import { startCluster } from '@pgyard/sandbox';
import { installTriggersAndSequences, GUARD_TRIGGER, installSupport, writeIdentity } from '@pgyard/shard-map/internal';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { analyse } from '../../packages/planner/src/analyse/analysis';
import { withNamesRecorded } from '../../packages/planner/src/analyse/computed-settings';
import { FIRST_USER_OID } from '../../packages/planner/src/schema/schema';
import { loadParser } from '../../packages/planner/src/sql/parse';
import { MAP } from '../../packages/planner/test/shop/map';
import { CAPTURE_FILE, readCapture, writeCapture } from '../../packages/planner/test/support/capture';
import { readPairFiles } from '../../packages/planner/test/support/pair-files';
import { SchemaCache } from '../../packages/router/src/cluster/schema/schema-cache';

let cluster, home;
beforeAll(async () => {
  await loadParser();
  cluster = await startCluster({ shards: { a: {} } });
  // One connection does it all, since the schema has temporary objects.
  home = new pg.Client(cluster.node('a').options);
  await home.connect();
  await home.query(readFileSync(join(CAPTURE_FILE, '../schema.sql'), 'utf8'));
  await writeIdentity(home, { clusterId: MAP.clusterId, shard: MAP.home });
  await installSupport(home, MAP, MAP.home);
  await installTriggersAndSequences(home, MAP, MAP.home);
  await home.query(`drop trigger "${GUARD_TRIGGER}" on unguarded`);
});
afterAll(async () => {
  await home?.end();
  await cluster?.stop();
});

/** The rows that the server gives a router for these names, and for those that their definitions use. */
async function lookUp(names: string[]) {
  const found = [];
  const cache = new SchemaCache(async (text, values) => {
    const { rows } = await home.query({ text, values, rowMode: 'array', types: { getTypeParser: () => String } });
    found.push(...JSON.parse(rows[0][0]));
    return rows;
  });
  await cache.load(names, []);
  return found;
}

const by = (field: string) => (left, right) => (left[field] < right[field] ? -1 : 1);

/** Takes out what differs from one database or version of PostgreSQL to another. */
function stable(rows) {
  const ownOids = [];
  const renumbered = (oid) => {
    if (oid >= FIRST_USER_OID && !ownOids.includes(oid)) ownOids.push(oid);
    return oid >= FIRST_USER_OID ? FIRST_USER_OID + ownOids.indexOf(oid) : oid;
  };
  const revive = (field, value) => {
    if (field === 'oid' || field.endsWith('Oid')) return renumbered(value);
    if (field === 'ruleTables') return value.sort(by('name'));
    if (field === 'schema') return value.replace(/^pg_temp_\d+$/, 'pg_temp_1');
    return field === 'viewSql' && value ? withBareColumns(value) : value;
  };
  const entries = rows
    .sort(by('name'))
    .map(({ name, relations, routines, operators }) => [
      name,
      { relations: relations.sort(by('schema')), routines: distinctOverloads(routines), operators },
    ]);
  return Object.fromEntries(JSON.parse(JSON.stringify(entries), revive));
}

/** Up to version 15, a view of one table is printed with that table's name before each column. */
function withBareColumns(sql: string) {
  const [, table] = /FROM \w+\.(\w+)/.exec(sql);
  return sql.replaceAll(`${table}.`, '').replace(/\s+/g, ' ').trim();
}

/** Each version adds overloads of built-in functions. The planner reads neither their language nor their arguments. */
function distinctOverloads(routines) {
  const texts = routines.map((routine) =>
    JSON.stringify(routine.builtIn ? { ...routine, language: undefined, takesKeys: undefined } : routine),
  );
  return [...new Set(texts)].sort().map((text) => JSON.parse(text));
}

test("the schema that the planner's pairs are planned on is what a server says", async () => {
  const statements = readPairFiles().flatMap(({ pairs }) => pairs.map(({ sql }) => analyse(sql)));
  for (const { parsed } of [...statements]) {
    const reworded = parsed && withNamesRecorded(parsed.tree);
    if (reworded) statements.push(analyse(reworded));
  }
  const names = [...MAP.tables.map(({ name }) => name), ...statements.flatMap(({ names }) => names)];
  const capture = stable(await lookUp(names));
  if (process.env.PGYARD_UPDATE_CAPTURE === '1') {
    writeCapture(capture);
    execFileSync(process.execPath, [require.resolve('prettier/bin/prettier.cjs'), '--write', CAPTURE_FILE]);
  }
  expect(readCapture()).toEqual(capture);
});
