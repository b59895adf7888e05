import { Pool } from '@pgyard/router';
import type { Cluster } from '@pgyard/sandbox';
import pg from 'pg';

import { startDatabases } from '../support/databases';
import { outcomeOf } from '../support/twins';
import { child, MULTIPLEX, sharded, writeCatalog } from '../support/yard';

let cluster: Cluster;
let pool: Pool;
let plain: pg.Pool;

beforeAll(async () => {
  cluster = await startDatabases({ shards: { a: {}, b: {} } });
  await writeCatalog(cluster, [
    sharded('org', 'id'),
    sharded('doc', 'org_id'),
    child('note', 'doc'),
    child('star', 'note'),
  ]);
  await cluster.node('a').query('create database plain');
  plain = new pg.Pool({ ...cluster.node('a').options, database: 'plain' });
});
beforeEach(async () => {
  for (const db of [plain, cluster.node('a'), cluster.node('b')])
    await db.query('drop schema public cascade; create schema public');
  pool = new Pool({ ...cluster.node('a').options, sharding: true, multiplex: MULTIPLEX });
});
afterEach(() => pool.end());
afterAll(async () => {
  await plain?.end();
  await cluster?.stop();
});

/** Each must succeed, with one server's answer. */
async function both(...statements: string[]) {
  for (const sql of statements) {
    const wanted = await outcomeOf(plain, sql);
    expect({ sql, ...wanted }).not.toHaveProperty('code');
    expect({ sql, ...(await outcomeOf(pool, sql)) }).toEqual({ sql, ...wanted });
  }
}
const refused = (sql: string, code: string) => expect(pool.query(sql)).rejects.toMatchObject({ code });
const shardsWith = async (table: string) => {
  const found = await Promise.all(['a', 'b'].map((shard) => cluster.node(shard).query(`select from ${table}`)));
  return ['a', 'b'].filter((_, at) => found[at].rows.length > 0).join();
};
/** A read by key asks one shard, so it misses a row that is on the wrong one. */
async function expectPlaced() {
  expect(await shardsWith('doc')).toBe('a,b');
  await both('select * from doc order by id');
  for (let org = 1; org <= 8; org++) await both(`select * from doc where org_id = ${org} order by id`);
}
const DOCS = 'insert into doc select n, n from generate_series(1, 8) n';

describe('a table that gets its shard key later', () => {
  it('keeps its rows on the home shard until they are backfilled', async () => {
    await both('create table doc (id int primary key, owner int unique)', DOCS, 'insert into doc values (9, 9)');
    await both('update doc set owner = 10 where id = 9', 'delete from doc where id = 9 returning *');
    await both('insert into doc values (1, 1) on conflict (id) do update set owner = 1 returning *');
    expect(await shardsWith('doc')).toBe('a');
    await expect(cluster.node('b').query('insert into doc values (20, 20)')).rejects.toMatchObject({ code: '23514' });
    await both('alter table doc add org_id int', 'select * from doc where org_id is null order by id');
    await both('update doc set org_id = owner', 'alter table doc alter org_id set not null');
    await expectPlaced();
    for (let org = 1; org <= 4; org++) await refused(`insert into doc values (${20 + org}, 1, ${org})`, '23505');
  });

  it('is backfilled from another table, while a foreign key points at it', async () => {
    await both(
      'create table person (id int primary key, org_id int)',
      'insert into person select n, n from generate_series(1, 8) n',
      'create table doc (id int primary key, owner int references person)',
      'create table note (id int primary key, doc_id int references doc on delete cascade)',
      DOCS,
      'insert into note select id, id from doc',
      'alter table doc add org_id int',
      'update doc set org_id = person.org_id from person where person.id = owner',
      'alter table doc alter org_id set not null',
      'select * from doc join note on doc_id = doc.id order by 1',
    );
    await expectPlaced();
  });

  it.each([
    ['doc (id int primary key, team int)', 'alter table doc rename team to org_id'],
    ['doc (id int primary key, org_id numeric)', 'alter table doc alter org_id type int'],
    ['doc (id int primary key, org_id int)', 'alter table doc drop org_id, add org_id serial'],
    ['draft (id int primary key, org_id int)', 'alter table draft rename to doc'],
  ])('sends the rows of %s to their owners at: %s', async (table, change) => {
    await both(`create table ${table}`, DOCS.replace('doc', table.split(' ')[0]), change);
    if (!change.includes('serial')) return expectPlaced();
    for (const { id, org_id } of (await pool.query('select * from doc')).rows)
      expect((await pool.query('select id from doc where org_id = $1', [org_id])).rows).toEqual([{ id }]);
  });

  it('takes the rows below it along, and fires no trigger and no cascade', async () => {
    await both(
      `create table doc (id int primary key, team int, size float8 default 0.1, tags text[] default '{NULL,"NULL"}',
         twice int generated always as (id * 2) stored)`,
      'create table note (id int generated always as identity primary key, doc_id int references doc on delete cascade)',
      'create table star (note_id int)',
      'create table pin (doc_id int references doc on delete cascade)',
      DOCS,
      'insert into note (doc_id) select id from doc order by id',
      'insert into star select id from note union all select null',
      'insert into pin select id from doc',
      `create function fail() returns trigger language plpgsql as $$ begin raise 'fired'; end $$`,
      'create trigger fail before insert or delete on doc for each row execute function fail()',
      'alter table doc rename team to org_id',
    );
    await expectPlaced();
    await refused('delete from doc', 'P0001');
    expect([await shardsWith('note'), await shardsWith('star')]).toEqual(['a,b', 'a']);
    await both('insert into star values (99)');
    const link = 'alter table star add foreign key (note_id) references note on delete cascade';
    await refused(link, '23503');
    await both('delete from star where note_id = 99', link, 'drop trigger fail on doc');
    expect(await shardsWith('star')).toBe('a,b');
    await both('select * from star left join note on note.id = note_id order by 1', 'delete from doc where id < 5');
    await both('select * from star order by 1', 'select * from pin order by 1');
  });

  it('finds the rows that it has on other shards while the foreign key to its parent is gone', async () => {
    await both(
      'create table doc (id int primary key, org_id int)',
      'create table note (id int primary key, doc_id int unique references doc, n int)',
      DOCS,
      'insert into note select id, id, 0 from doc',
      'create table star (note_id int references note)',
      'alter table note drop constraint note_doc_id_fkey',
      'update note set n = 1',
      'insert into note select id + 10, null, 2 from doc',
      'select * from note order by id',
    );
    for (const id of [1, 2]) await refused(`insert into note values (30, ${id}, 0)`, '23505');
    await refused('insert into note values (1, 1, 1) on conflict do nothing', 'PGYARD_KEY_COLUMN');
    await refused('insert into star values (1)', 'PGYARD_KEY_COLUMN');
  });

  it('refuses a key that would part rows which a foreign key keeps together', async () => {
    await both('create table doc (id int primary key, team int, copy_of int references doc on delete cascade)', DOCS);
    await both('update doc set copy_of = 1');
    await refused('alter table doc rename team to org_id', 'PGYARD_DANGLING_ROWS');
    await both('select * from doc order by id');
  });

  it('may lose its key only while it is empty', async () => {
    await both('create table doc (id int primary key, org_id text)', 'alter table doc drop org_id');
    await both('alter table doc add org_id int not null', DOCS);
    await refused('alter table doc drop org_id', 'PGYARD_KEY_COLUMN');
    await expectPlaced();
  });

  it('misses no row that is newer than the snapshot', async () => {
    await both('create table doc (id int primary key, team int)');
    const client = await pool.connect();
    await client.query('begin isolation level repeatable read; create table other ()');
    await pool.query(DOCS);
    await expect(client.query('alter table doc rename team to org_id')).rejects.toMatchObject({ code: '23514' });
    client.release(true);
  });
});

describe('a DO block that uses rows of a sharded table', () => {
  const BACKFILL =
    'do $$ declare d record; begin for d in select * from doc loop update doc set id = -id where id = d.id; end loop; end $$';
  const WITH_DDL = 'do $$ begin alter table doc add code text; update doc set code = md5(random()::text); end $$';

  it('runs while the table is empty and stays so', async () => {
    await both('create table doc (id int primary key, org_id int)', BACKFILL, WITH_DDL, 'alter table doc drop code');
    await both(`create function widen() returns void language sql as 'alter table doc add more int'`);
    await refused('do $$ begin perform widen(); end $$', 'PGYARD_KEY_REQUIRED');
    await refused(`do $$ begin ${DOCS}; end $$`, 'PGYARD_KEY_REQUIRED');
    await refused(`do $$ begin ${DOCS}; exception when others then null; end $$`, 'PGYARD_KEY_REQUIRED');
    await both(DOCS);
    await cluster.node('a').query('delete from doc');
    await refused(BACKFILL, 'PGYARD_KEY_REQUIRED');
    await refused(WITH_DDL, 'PGYARD_UNSUPPORTED');
  });
});
