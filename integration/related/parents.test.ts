import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import { copyIn } from '../support/copy-streams';
import { withClient } from '../support/yard';
import { codeOf, useOffice } from './office';

const office = useOffice();
const { same } = office;

describe('a table with a parent', () => {
  it('has each row on the shard of its top ancestor, and one without a parent at home', async () => {
    await same(
      [
        'insert into note (id, doc_id) values ($1, $2), (11, 2), (12, null), (13, 1 + 2), (14, default) returning id',
        [10, '3'],
      ],
      'insert into note (id) values (15)',
      'insert into star (note_id) select id from note where id >= 10 order by id returning note_id',
    );
    const shardOf = (id) => office.shardsWith(`select from note join star on note_id = id where id = ${id}`);
    expect(await Promise.all([10, 11, 12, 13, 14, 15].map(shardOf))).toEqual(['c', 'b', 'a', 'c', 'a', 'a']);
  });

  it('finds a parent that the same transaction or statement has made', async () => {
    const [, B, C] = office.orgs;
    const codes = await same(
      'begin',
      `insert into doc values (10, ${B})`,
      'insert into note values (10, 10)',
      'commit',
      `with d as (insert into doc values (11, ${C}) returning id) insert into note select 11, id from d`,
      `with d as (insert into doc values (12, ${C}) returning id), n as (insert into note select 12, id from d returning id) table n`,
      `with n as (insert into note values (13, 2) returning id) select id from n`,
    );
    expect(new Set(codes)).toEqual(new Set(['done']));
  });

  it('gives 23503 for a parent that is nowhere, also one that the transaction has deleted', async () => {
    expect(await same('insert into note values (10, 99)', 'update note set doc_id = 99 where id = 2')).toEqual([
      '23503',
      '23503',
    ]);
    expect(
      await same('begin', 'delete from doc where id = 2', 'insert into note values (10, 2)', 'rollback'),
    ).toContain('23503');
  });

  it('may come before its parent, if the foreign key is deferred', async () => {
    const [, B] = office.orgs;
    const early = 'insert into field (template_id) values (10), (11)';
    const join = `select t.id from template t join field f on f.template_id = t.id where t.org_id = ${B} order by 1`;
    const parents = [`insert into template values (10, ${B})`, join, 'insert into template values (11, null)'];
    expect(await same('begin', early, ...parents.slice(0, 2), 'commit')).toContain('23503');
    expect(await same('begin', early, 'savepoint s', ...parents, 'rollback to s', ...parents, 'commit')).not.toContain(
      '23503',
    );
    expect(await office.shardsWith('select from field where template_id = 10')).toBe('b');
  });

  it('finds a parent that row security hides', async () => {
    await office.onEachShard(
      'create role clerk; grant all on doc, note, star to clerk; alter table doc enable row level security',
    );
    const codes = await withClient(office.pool(), async (client) => {
      await client.query('set role clerk');
      const inserts = ['note values (10, 2)', 'star values (3)', 'note values (11, 99)'].map(
        (rows) => `insert into ${rows}`,
      );
      const all = [];
      for (const sql of [...inserts, 'update note set doc_id = 3, place = 2 where id = 2'])
        all.push(await codeOf(client, sql));
      return all;
    });
    await office.onEachShard('alter table doc disable row level security');
    expect(codes).toEqual(['done', 'done', '23503', 'PGYARD_KEY_CHANGE']);
  });

  it('keeps its unique constraints across shards, and claims nothing for one that has the parent', async () => {
    const codes = await same(
      'insert into note values (2, 3)',
      `insert into star values (3, null, 's2')`,
      'insert into note (id, doc_id, place) values (10, 2, 1)',
      `delete from star where label = 's2'`,
      `insert into star values (3, null, 's2')`,
    );
    expect(codes).toEqual(['23505', '23505', '23505', 'done', 'done']);
    const checked = `select from pg_trigger where tgname like 'PGYARD_unique%' and encode(tgargs, 'escape') like 'note_doc_id_place%'`;
    expect(await office.shardsWith(checked)).toBe('');
  });

  it('upserts, wherever the row is that it conflicts with', async () => {
    const codes = await same(
      `insert into note (id, doc_id, place) values (10, 2, 1), (11, 3, 2) on conflict (doc_id, place) do update set body = 'met' returning id`,
      `insert into note values (2, 3) on conflict do nothing`,
      `insert into note (id, doc_id) values (3, 2) on conflict (id) do update set doc_id = excluded.doc_id, place = 7 returning *`,
    );
    expect(codes).toEqual(['done', 'done', 'done']);
    expect(await office.shardsWith('select from star where note_id = 3')).toBe('b');
  });

  it('needs no parent for a row that ON CONFLICT turns into something else', async () => {
    const codes = await same(
      'insert into note values (2, 99) on conflict do nothing',
      `insert into note values (2, 99), (3, 99) on conflict (id) do update set body = 'met' returning id`,
      'insert into note values (2, 99), (20, 99) on conflict do nothing',
    );
    expect(codes).toEqual(['done', 'done', '23503']);
  });

  it.each([
    ['', '10\t3\n11\t\\N\n12\t20\n13\t1\n'],
    ['(format csv, header)', 'id,doc_id\n10,3\n11,\n12,"20"\n13,1\n'],
  ])('is loaded by COPY %s', async (options, data) => {
    for (const db of [office.pool(), office.plain])
      await withClient(db as never, async (client) => {
        await client.query(`begin; insert into doc values (20, ${office.orgs[1]})`);
        await copyIn(client, `copy note (id, doc_id) from stdin ${options}`, data, 7);
        await client.query('commit');
        await expect(copyIn(client, 'copy note (id, doc_id) from stdin', '14\t2\n15\t99\n')).rejects.toMatchObject({
          code: '23503',
        });
      });
    await same();
    expect(await office.shardsWith('select from note where id = 12')).toBe('b');
  });
});

describe('a row that is given to another shard', () => {
  it.each([
    ['a new parent', 'update note set doc_id = 3, place = 2 where id = 2 returning *', 'c'],
    ['no parent', 'update note set doc_id = null where id = 2', 'a'],
    ['the parent of another', 'update note set doc_id = doc_id % 3 + 1, place = id + 1', 'c'],
    ['an ancestor with a new key', 'update doc set org_id = $C where id = 2 returning *', 'c'],
    ['an ancestor with a new key and id', 'update doc set org_id = $C, id = 20 where id = 2', 'c'],
  ])('takes its descendants along: %s', async (_, sql, shard) => {
    const text = sql.replace('$C', String(office.orgs[2]));
    expect(await same('begin', text, 'select count(*) from star', 'rollback', text)).not.toContain('23503');
    expect(await office.shardsWith(`select from star where label = 's2'`)).toBe(shard);
    expect(await same(`insert into star values (1, null, 's2')`)).toEqual(['23505']);
  });

  it.each([
    ['follows it', 'insert into star values (2)', 'done', 'c'],
    ['can be tried again in a transaction', 'begin; insert into star values (2)', '40001', ''],
  ])('may be getting a child, which %s', async (_, sql, code, shard) => {
    const [b, c] = ['b', 'c'].map((name) => office.cluster.node(name));
    const leaving = new pg.Client(b.options);
    await leaving.connect();
    try {
      await leaving.query('begin; delete from note where id = 2');
      const inserting = withClient(office.pool(), (client) =>
        codeOf(client, sql).finally(() => client.query('rollback')),
      );
      await waitFor(
        () => b.holds(`exists (select from pg_stat_activity where wait_event_type = 'Lock')`),
        'a lock wait',
      );
      await c.query('set local session_replication_role = replica; insert into note values (2, 3)');
      await leaving.query('commit');
      expect(await inserting).toBe(code);
      expect(await office.shardsWith('select from star where note_id = 2')).toBe(shard);
    } finally {
      await leaving.end();
    }
  });

  it('meets the unique constraints of its new shard', async () => {
    expect(await same('update note set doc_id = 3 where id = 2')).toEqual(['23505']);
  });

  it('is refused if a row that stays points at it', async () => {
    const [, B, C] = office.orgs;
    await same(`insert into task values (1, ${B}, 2)`);
    expect(await codeOf(office.pool(), `update doc set org_id = ${C} where id = 2`)).toBe('PGYARD_KEY_CHANGE');
    await same();
  });

  it.each([
    ['after delete on star', 'begin return null; end'],
    ['before update on note', 'begin new.body := (select title from doc where id = new.doc_id); return new; end'],
  ])('is refused with a trigger %s', async (when, body) => {
    await office.pool().query(`create function f() returns trigger language plpgsql as '${body}';
      create trigger f ${when} for each row execute function f()`);
    const code = await codeOf(office.pool(), 'update note set doc_id = 3, place = 2 where id = 2');
    await office.pool().query('drop function f cascade');
    expect(code).toBe('PGYARD_KEY_CHANGE');
    await same();
  });
});

describe('a shard key that may be NULL', () => {
  it('puts such rows on the home shard, and looks for them there alone', async () => {
    const [, B] = office.orgs;
    await same(
      `insert into template values (10, null), (11, ${B}), (12, default) returning id`,
      'insert into template (id) values (13)',
      'insert into template (id) select 14',
    );
    await withClient(office.pool(), (client) => copyIn(client, 'copy template (id) from stdin', '15\n'));
    await withClient(office.pool(), (client) => copyIn(client, 'copy template (id, org_id) from stdin', '16\t\\N\n'));
    expect(await office.shardsWith('select from template where org_id is null')).toBe('a');
    const shardsOf = async (sql) => (await office.pool().explain(sql)).shards;
    expect(await shardsOf('select from template join field on template_id = template.id where org_id is null')).toEqual(
      ['a'],
    );
    expect(await shardsOf(`select from template where org_id = ${B} or org_id is null`)).toEqual(['a', 'b']);
    expect(await codeOf(office.pool(), `insert into template values (10, ${B})`)).toBe('23505');
  });

  it('does not mistake the NULL of an outer join for one', async () => {
    await same(
      'delete from template where id = 2',
      'select p.id from person p left join template t on t.id = p.id where t.org_id is null order by 1',
    );
  });

  it('takes a row home, and away again', async () => {
    const [, B, C] = office.orgs;
    const where = () => office.shardsWith('select from field where template_id = 2');
    expect(await same(`delete from org where id = ${B}`)).toEqual(['done']);
    expect(await where()).toBe('a');
    expect(await same(`update template set org_id = ${C} where id = 2`)).toEqual(['done']);
    expect(await where()).toBe('c');
  });
});

describe('a foreign key by id', () => {
  it.each([
    'select s.label from doc d join note n on n.doc_id = d.id join star s on s.note_id = n.id where d.org_id = $1',
    'select n.id from task t join doc d on d.id = t.doc_id left join note n on n.doc_id = d.id where t.org_id = $1',
    'select n.id from task t join note n using (doc_id) where t.org_id = $1',
    'select (select count(*) from note where doc_id = doc.id) from doc where org_id = $1',
    'delete from star where note_id in (select n.id from note n, doc d where d.id = n.doc_id and d.org_id = $1)',
  ])("sends a tenant's join to its shard: %s", async (sql) => {
    const [, B] = office.orgs;
    expect((await office.pool().explain(sql, [B])).shards).toEqual(['b']);
    await same(`insert into task values (1, ${B}, 2)`, [sql, [B]]);
  });

  it("reads a row's children on the shard where it has seen that row", async () => {
    const pool = office.pool();
    await pool.query('select from doc where id = 2');
    const statements = [];
    pool.on('statement', ({ nodes }) => statements.push(nodes));
    expect((await pool.query('select id from note where doc_id = $1', [2])).rows).toEqual([{ id: 2 }]);
    await pool.query('insert into note values ($1, $2)', [10, 2]);
    expect(statements.map((nodes) => nodes.map(({ shard }) => shard))).toEqual([['b'], ['b']]);
  });

  it('proves nothing if it may cross', async () => {
    const [, B] = office.orgs;
    await same(`insert into task values (1, ${B}, null, 3)`, [
      'select f.template_id from task t join template p on p.id = t.template_id join field f on f.template_id = p.id where t.org_id = $1',
      [B],
    ]);
  });

  it.each([
    'alter table note add constraint k foreign key (place) references template',
    'alter table note add constraint k foreign key (place) references template on delete cascade not valid',
    'do $$ begin alter table note add constraint k foreign key (place) references template not valid; end $$',
  ])('cannot be added to rows that cross: %s', async (sql) => {
    const pool = office.pool();
    expect(await codeOf(pool, sql)).toBe('PGYARD_FOREIGN_KEY_CROSSES');
    await pool.query('update note set place = id');
    await pool.query(sql);
    await pool.query('alter table note drop constraint k; update note set place = 99');
    expect(await codeOf(pool, sql)).toBe(sql.includes('not valid') ? 'done' : '23503');
    await pool.query('alter table note drop constraint if exists k');
  });

  it('cannot be a second one to the parent, unless the config names the first', async () => {
    const failure = await office
      .pool()
      .query('alter table note add copy_of int references doc')
      .catch((error) => error);
    expect(failure).toMatchObject({ code: 'PGYARD_KEY_COLUMN', hint: expect.stringContaining('note_doc_id_fkey') });
    expect(await same('insert into note values (10, 2)')).toEqual(['done']);
  });

  it('says so when its parent is on another shard, and not missing', async () => {
    const [, B] = office.orgs;
    expect(await codeOf(office.pool(), `insert into task values (1, ${B}, 3)`)).toBe('PGYARD_FOREIGN_KEY_CROSSES');
    expect(await codeOf(office.pool(), `insert into task values (1, ${B}, 99)`)).toBe('23503');
  });
});
