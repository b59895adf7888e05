import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import { copyIn } from '../support/copy-streams';
import { withClient } from '../support/yard';
import { codeOf, useOffice } from './office';

const office = useOffice();
const { same } = office;
const waiting = () =>
  waitFor(async () => (await office.shardsWith('select from pg_locks where not granted')) !== '', 'a wait');
const twoClients = (work: (one, other) => Promise<void>) =>
  withClient(office.pool(), (one) => withClient(office.pool(), (other) => work(one, other)));

describe('a foreign key that crosses shards', () => {
  it.each([
    ['from a sharded table to the home shard', 'insert into note values (10, 2, 99)'],
    ['from the home shard', 'insert into invite values (1, 99)'],
    ['from a reference table', 'insert into tag values (1, 99)'],
    ['between tenants', 'update org set partner_id = 99'],
    ['to a parent that is needed', 'insert into star values (2, 3); delete from person where id = 3'],
    [
      'under RESTRICT',
      'insert into task select 1, org_id, null, 3 from doc where id = 2; delete from template where id = 3',
    ],
  ])('gives the error of one server: %s', async (_, sql) => {
    const errorOf = (db) =>
      db.query(sql).catch(({ code, message, detail, constraint, table, schema }) => ({
        code,
        message,
        detail,
        constraint,
        table,
        schema,
      }));
    const expected = await errorOf(office.plain);
    expect(expected.code).toMatch(/^23(503|001)$/);
    expect(await errorOf(office.pool())).toEqual(expected);
    await same();
  });

  it('runs its actions on every shard, and theirs in turn', async () => {
    const [A, B, C] = office.orgs;
    const codes = await same(
      'insert into tag values (1, 2), (2, 3)',
      `insert into invite values (1, ${B}), (2, ${C})`,
      `update org set partner_id = ${B}`,
      'update note set author_id = 1',
      'update person set id = id + 10',
      'update doc set id = 30 where id = 3',
      `delete from org where id = ${B}`,
      'table tag order by 1',
      'delete from person where id = 11',
      `select owner_id from org where id = ${A}`,
    );
    expect(new Set(codes)).toEqual(new Set(['done']));
    expect(await office.shardsWith('select from tag where doc_id = 30')).toBe('abc');
  });

  it('is checked at the commit if it is deferred', async () => {
    const [, B] = office.orgs;
    const invite = 'insert into invite values (1, null, 10)';
    expect(await same('begin', invite, 'commit')).toEqual(['done', 'done', '23503']);
    expect(await same('begin', invite, 'set constraints all immediate', 'commit')).toContain('23503');
    expect(await same('begin', 'savepoint s', invite, 'rollback to s', 'commit')).not.toContain('23503');
    expect(await same('begin', invite, `insert into doc values (10, ${B})`, 'commit')).not.toContain('23503');
    expect(await same('begin', 'delete from doc where id = 10', 'commit')).toEqual(['done', 'done', '23503']);
  });

  it('holds for COPY, and for what a function does and undoes', async () => {
    await withClient(office.pool(), async (client) => {
      await expect(copyIn(client, 'copy invite (id, org_id) from stdin', '1\t99\n')).rejects.toMatchObject({
        code: '23503',
      });
    });
    const block = (last: string) =>
      `do $$ begin delete from person where id = 2; ${last}; exception when division_by_zero then null; end $$`;
    await same(block('perform 1 / 0'), 'select count(*) from note', block('null'), 'select count(*) from note');
  });

  it('refuses a write that bypasses the pool', async () => {
    expect(await codeOf(office.cluster.node('a'), 'delete from person where id = 2')).toBe('0A000');
    await same();
  });

  it('looks the same in the catalogs', async () => {
    await same(`select conname, pg_get_constraintdef(oid) from pg_constraint where contype = 'f' order by 1`);
  });
});

describe('a parent that is deleted while a child is written', () => {
  it('waits for the child, and then finds it', () =>
    twoClients(async (writer, deleter) => {
      await writer.query('begin; insert into star values (2, 3)');
      const deleting = codeOf(deleter, 'delete from person where id = 3');
      await waiting();
      await writer.query('commit');
      expect(await deleting).toBe('23503');
    }));

  it('makes the child wait, and then fail', () =>
    twoClients(async (writer, deleter) => {
      await deleter.query('begin; delete from person where id = 3');
      const writing = codeOf(writer, 'insert into star values (2, 3)');
      await waiting();
      await deleter.query('commit');
      expect(await writing).toBe('23503');
    }));

  it('finds a child whose commit has reached only the home shard', async () => {
    let release: () => void;
    const released = new Promise<void>((resolve) => (release = resolve));
    class Client extends pg.Client {
      query(request, ...rest) {
        if (!/^commit prepared/i.test(request.text ?? request)) return super.query(request, ...rest);
        void released.then(() => super.query(request, ...rest));
        return request;
      }
    }
    const writing = codeOf(office.pool({ Client }), 'insert into star values (2, 3)');
    const isDecided = async () =>
      (await office.shardsWith('select from pg_prepared_xacts')) === 'b' &&
      (await office.shardsWith('select from person where id = 3 for update skip locked')) === 'a';
    await waitFor(isDecided, 'the home shard to commit');
    const deleting = codeOf(office.pool(), 'delete from person where id = 3');
    await Promise.race([deleting, waiting()]);
    release();
    expect([await writing, await deleting]).toEqual(['done', '23503']);
  });

  it('is not missed by an older snapshot', () =>
    twoClients(async (writer, deleter) => {
      await deleter.query('begin isolation level repeatable read; select from note');
      await writer.query('insert into note values (10, 2, 3)');
      expect(await codeOf(deleter, 'delete from person where id = 3')).toBe('40001');
      await deleter.query('rollback');
    }));
});

describe('a schema change', () => {
  const migrate = (...statements: string[]) => same(...statements).then((codes) => codes.at(-1));

  it('adds, renames and drops a key that crosses', async () => {
    const add = 'create table memo (id int, doc_id int references doc on delete cascade)';
    expect(await migrate(add, 'insert into memo values (1, 2), (2, 3)', 'insert into memo values (3, 99)')).toBe(
      '23503',
    );
    await migrate(
      'alter table memo rename doc_id to d',
      'alter table memo rename to notice',
      'delete from doc where id = 2',
      'table notice',
    );
    expect(await migrate('drop table notice', 'delete from doc where id = 3')).toBe('done');
  });

  it('checks the rows that there are against those of all shards', async () => {
    const add = 'alter table note add constraint by_place foreign key (place) references person';
    expect(await migrate('update note set place = 99 where id = 2', add)).toBe('23503');
    expect(await migrate(`${add} not valid`, 'alter table note validate constraint by_place')).toBe('23503');
    expect(
      await migrate('update note set place = 3 where id = 2', 'alter table note validate constraint by_place'),
    ).toBe('done');
    expect(await migrate('alter table note drop constraint by_place', add, 'update note set place = 99')).toBe('23503');
    await migrate(`select convalidated from pg_constraint where conname = 'by_place'`);
    expect(await migrate('alter table note alter place type bigint', 'delete from person where id = 1')).toBe('23503');
    await migrate(`select convalidated from pg_constraint where conname = 'by_place'`);
    await migrate('alter table note drop constraint by_place, alter place type int');
  });

  it('may take away the key that places a table, whose new rows go to their parents once that is back', async () => {
    await migrate('alter table star drop constraint star_note_id_fkey', 'select count(*) from star');
    expect(await migrate('insert into star values (2)')).toBe('done');
    const add = 'alter table star add foreign key (note_id) references note on update cascade on delete cascade';
    expect(await migrate(add, 'insert into star values (2)')).toBe('done');
  });
});

test("only a table's owner can turn its foreign keys off", async () => {
  const server = office.cluster.node('b');
  await server.query(`create role visitor login password 'visitor'`);
  const visitor = new pg.Client({ ...server.options, user: 'visitor', password: 'visitor' });
  await visitor.connect();
  const call = (name: string) =>
    codeOf(visitor, `select pgyard.${name}(oid, false) from pg_constraint where conname = 'note_doc_id_fkey'`);
  expect([await call('enforce_foreign_key'), await call('mark_foreign_key')]).toEqual(['42501', '42501']);
  await visitor.end();
});

test('a key is not checked through row security, which may hide its rows', async () => {
  await office.onEachShard(
    'create role clerk; grant all on all tables in schema public to clerk; alter table star enable row level security',
  );
  const code = await withClient(office.pool(), async (client) => {
    await client.query('insert into star values (2, 3); set role clerk');
    return codeOf(client, 'delete from person where id = 3');
  });
  await office.onEachShard('alter table star disable row level security');
  expect(code).toBe('PGYARD_UNSUPPORTED');
});
