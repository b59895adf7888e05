import { Pool } from '@pgyard/router';
import { readMap, updateMap } from '@pgyard/shard-map';
import { outcomeOf, useTwins } from '../support/twins';
import { child, reference, sharded, tenantOn, withClient } from '../support/yard';

const BY_STATEMENT = 'insert on $t referencing new table as added for each statement';
const BY_ROW = 'insert on $t for each row';
const BEFORE = `before ${BY_ROW}`;
const caught = (body, condition = 'others') => `begin ${body}; exception when ${condition} then null; end`;
// Each is a trigger's body, its variables, and when it fires.
// prettier-ignore
const OWN = [
  ['update org set n = n + 1 where id = coalesce(new.org_id, old.org_id)'],
  ['update doc set n = n + 1 where org_id in (new.org_id, old.org_id) and id > 2'],
  ['update doc set n = n + 1 where id = new.doc_id or org_id = old.org_id'],
  ['delete from note where doc_id = new.doc_id'],
  ['update note set n = note.n + 1 from doc where doc.id = doc_id and org_id = new.org_id'],
  ['update note set n = n + 1 where doc_id in (select id from doc where org_id = new.org_id)'],
  ['update org set n = n + 1 where id = (select org_id from doc where id = new.doc_id)'],
  [
    'with d as (update doc set n = 5 where id = new.doc_id returning org_id) update org set n = 1 from d where id = org_id',
  ],
  ['merge into doc using (select 1) s on org_id = new.org_id when matched then update set n = n + 1'],
  [`if tg_op = 'DELETE' then one := old; else one := new; end if; call bump(one.org_id)`, 'one record;'],
  ['select org_id into mine from doc where id = new.doc_id; call bump(mine)', 'mine int;'],
  ['select * into one from doc where id = new.doc_id; one.n := 1; call bump(one.org_id)', 'one doc%rowtype;'],
  [
    'for one in select id from doc where org_id = new.org_id loop delete from note where doc_id = one.id; end loop',
    'one record;',
  ],
  [
    'select array_agg(id) into ids from doc where org_id = new.org_id; delete from note where doc_id = any(ids)',
    'ids int[];',
  ],
  [
    'while d is not null loop update doc set n = n + 1 where id = d returning above into d; end loop',
    'd int := new.doc_id;',
  ],
  [
    'for one in c loop update doc set n = 7 where current of c; end loop',
    'c cursor for select * from doc where org_id = new.org_id for update;',
  ],
  ['perform climb(new.doc_id)'],
  ['perform bump_for(new)'],
  [`execute format('select ($1).%I', 'peer') into p using new; update org set n = p where id = new.org_id`, 'p int;'],
  [
    'update org set n = n + c from (select org_id, count(*) c from added group by 1) a where id = a.org_id',
    '',
    BY_STATEMENT,
  ],
  ['perform climb(doc_id) from added', '', BY_STATEMENT],
  ['insert into note select 10 + id, id from doc where org_id = new.org_id'],
  ['update org set n = 1 where id = new.org_id and n = (select min(n) from doc where org_id = org.id)'],
  ['perform from org where partner = new.org_id'],
  ['perform from org where id = new.org_id'],
  [`perform from org where id = current_setting('app.org', true)::int`],
  ['perform count(*) from added', '', BY_STATEMENT],
  ['insert into audit select n from doc where id = new.doc_id'],
  ['update org set n = n + 1 where id in (select org_id from added union select null)', '', BY_STATEMENT],
  [
    'update doc set n = s from (select o, sum(d) s from (select doc_id o, 1 d from added union all select doc_id, 2 from added) u group by o) x where id = o',
    '',
    BY_STATEMENT,
  ],
  [caught('insert into doc (org_id, id) values (new.org_id, 100 + new.org_id)')],
  [caught('insert into note select 20 + id, id from doc where org_id = new.org_id')],
  [`perform safely(); insert into doc values (200 + new.org_id, new.org_id + 0) on conflict do nothing`, '', BY_ROW],
  [caught('insert into doc values (300 + new.org_id, new.org_id + 0)', 'unique_violation'), '', BY_ROW],
  [`execute format('insert into %I values ($1, $2)', 'doc') using 400 + new.org_id, new.org_id`, '', BY_ROW],
  [`execute format('select count(*) from %I', 'doc')`],
  ['update org set n = 3 where id = new.org_id', '', BEFORE],
  ['update doc set n = 3 where id = new.doc_id; return new', '', BEFORE],
];
// prettier-ignore
const OTHERS = [
  ['update org set n = 1'],
  ['update org set n = 1 where id = new.peer'],
  ['update org set n = 1 where id = new.org_id + 1'],
  ['update org set n = 1 where id in (new.org_id, 7)'],
  ['update org set n = 1 where id = any(array[new.org_id, new.peer])'],
  ['update org set n = 1 where id = coalesce(new.peer, new.org_id)'],
  ['update org set n = 1 where id = new.org_id or partner = new.org_id'],
  ['update org set n = 1 where not id = new.org_id'],
  ['update org set n = 1 where id = next_to(new.org_id)'],
  [`update org set n = 1 where id = current_setting('app.org', true)::int`],
  ['update org set n = 1 where id = (select partner from org where id = new.org_id)'],
  ['update org set n = 1 where id in (select org_id from alias where name = new.org_id)'],
  ['update org set n = 1 from org mine where mine.id = new.org_id and org.id = mine.partner'],
  ['update org set n = 1 from doc where org_id = org.id and doc.id = new.any_doc'],
  ['update doc set n = 1 where id = new.any_doc'],
  ['update doc set n = 1 where id = new.org_id'],
  ['if new.peer > 0 then whom := new.peer; end if; call bump(whom)', 'whom int := new.org_id;'],
  ['select partner into whom from org where id = new.org_id; call bump(whom)', 'whom int;'],
  ['select org_id into whom from doc where id = new.any_doc; call bump(whom)', 'whom int;'],
  ['one := new; one.org_id := new.peer; call bump(one.org_id)', 'one record;'],
  ['for one in select id from org loop call bump(one.id); end loop', 'one record;'],
  ['for one in c loop update doc set n = 8 where current of c; end loop', 'c cursor for select * from doc for update;'],
  ['call bump(new.org_id); call bump(new.peer)'],
  ['perform bump_peer(new)'],
  ['truncate note'],
  [`execute 'update org set n = 1 where id = $1' using new.peer`],
  [`execute 'select 1; delete from note'`],
  [`execute 'select bump_peer($1)' using new`],
  [`if new.peer > 0 then command := 'delete from note'; end if; execute command`, `command text := 'select 1';`],
  ['update org set n = 1 from added where id = peer', '', BY_STATEMENT],
  ['insert into doc select 10 + id, id from org where partner = new.org_id'],
  ['for one in select id from org loop insert into doc values (10, one.id); end loop', 'one record;'],
  ['update org set n = (select count(*) from doc) where id = new.org_id'],
  [`if not exists (select from org where id = new.peer) then raise 'no such peer'; end if`],
  [`if (select count(*) from doc) > 9 then raise 'full'; end if`],
  [`perform pg_notify('docs', n::text) from doc where id = new.any_doc`],
  ['insert into audit select n from doc where id = new.any_doc'],
  ['update org set n = 1 where id in (select org_id from added union select peer from added)', '', BY_STATEMENT],
  ['update org set n = 1 from (select org_id from added union all select 7) u where id = org_id', '', BY_STATEMENT],
  ['update doc set n = 1 from (select doc_id from added union all select any_doc from added) u where id = doc_id', '', BY_STATEMENT],
  ['update org set n = 1 from (values (new.org_id), (new.peer)) v (o) where id = o'],
  [caught('insert into doc values (100 + new.org_id, new.peer)')],
  [caught('perform add_doc(new.peer)', `sqlstate '23514'`)],
  [caught('insert into chained values (new.org_id, new.peer)')],
  [caught('update doc set org_id = new.peer where org_id = new.org_id')],
  [caught('update alias set name = 1')],
  [caught(`execute format('insert into %I values (1, $1)', 'doc') using new.peer`)],
  [`execute 'insert into note select 10 + id, id from doc'`],
  [`execute 'select count(*) from doc' into c; update org set n = c where id = new.org_id`, 'c int;'],
  [`execute format('select %I($1)', 'bump_peer') using new`],
  [`execute format('insert into %I values (1)', 'au' || 'dit')`],
  ['update doc set n = 4 where id = new.doc_id', '', BEFORE],
  ['update doc set n = 4 where id = new.doc_id; if not found then new.doc_id := null; end if; return new', '', BEFORE],
];
const CASES = [...OWN, ...OTHERS];
const tableOf = (body) => `event_${CASES.findIndex((one) => one[0] === body)}`;
const withTrigger = ([body, declare = '', when = 'insert or delete on $t for each row']: string[]) =>
  `create table $t (org_id int, peer int, doc_id int references doc, any_doc int);
   create function on_$t() returns trigger language plpgsql as $$ declare ${declare} begin ${body}; ${body.endsWith('return new') ? '' : 'return null;'} end $$;
   create trigger fire ${when === BEFORE ? '' : 'after'} ${when} execute function on_$t();`.replaceAll(
    '$t',
    tableOf(body),
  );

const twins = useTwins(
  `create table org (id int primary key, partner int, n int default 0);
   create table doc (id int primary key, org_id int references org, above int references doc, n int default 0);
   create table note (id int primary key, doc_id int references doc, n int default 0);
   create table alias (name int, org_id int); create table audit (n int);
   create procedure bump(a int) language sql as 'update org set n = n + 1 where id = a';
   create function bump_for(e record) returns void language plpgsql as 'begin call bump(e.org_id); end';
   create function bump_peer(e record) returns void language plpgsql as 'begin call bump(e.peer); end';
   create function climb(d int) returns void language plpgsql as $$ declare up int; begin
     update doc set n = n + 1 where id = d returning above into up;
     if up is not null then perform climb(up); end if; end $$;
   create function add_doc(a int) returns void language sql as 'insert into doc values (500 + a, a)';
   create function safely() returns void language plpgsql as 'begin exception when others then null; end';
   create function add_next(a int) returns void language plpgsql as $$ begin
     perform from org where id = a; ${caught('insert into doc values (600, a + 1)')}; end $$;
   create table chained (org_id int, peer int);
   create function chain() returns trigger language plpgsql as 'begin perform add_doc(new.peer); return null; end';
   create trigger chain after insert on chained for each row execute function chain();
   create function next_to(a int) returns int language sql as 'select a + 1';
   ${CASES.map(withTrigger).join('')}`,
  [
    ...[sharded('org', 'id'), sharded('doc', 'org_id'), child('note', 'doc'), reference('alias')],
    sharded('chained', 'org_id'),
    ...CASES.map(([body]) => sharded(tableOf(body), 'org_id')),
  ],
  { onOneServer: true },
);
let pool: Pool;
let events: string;

beforeAll(async () => {
  const [a, b, c] = ['a', 'b', 'c'].map((shard) => tenantOn(twins.map, shard));
  events = `(${b}, ${c}, 4, 2), (${c}, ${a}, 3, 3), (${a}, null, null, null)`;
  const rows = `insert into org values (${a}, ${b}), (${b}, ${c}), (${c}, ${a});
    insert into doc values (1, ${a}, null), (2, ${b}, null), (3, ${c}, null), (4, ${b}, 2);
    insert into note values (1, 1), (2, 4), (3, 3)`;
  pool = new Pool({ ...twins.cluster.node('a').options, sharding: true }).on('error', () => undefined);
  await Promise.all([pool.query(rows), twins.plain.query(rows)]);
});

const insert = (body) => `insert into ${tableOf(body)} values ${events}`;
const effects = (db, body) =>
  withClient(db, async (client) => {
    const outcomes = [];
    const reads = ['org', 'doc', 'note', 'audit'].map((table) => `select * from ${table} order by 1`);
    for (const text of ['begin', insert(body), `delete from ${tableOf(body)}`, ...reads, 'rollback'])
      outcomes.push(await outcomeOf(client, text));
    return outcomes;
  });

async function expectSame(db, body) {
  const expected = await effects(twins.plain, body);
  expect(expected.filter(({ code }) => code)).toEqual([]);
  expect(await effects(db, body)).toEqual(expected);
}
const expectRefused = async (db, body) =>
  expect(await outcomeOf(db, insert(body))).toMatchObject({ code: 'PGYARD_TRIGGER_REACH' });
const BY_PLAIN_ID = 'update doc set n = 1 where id = new.any_doc';

describe('in the newest format', () => {
  afterAll(() => pool.end());

  test.each(OWN.map(([body]) => body))('a trigger that keeps to its shard works: %s', (body) => expectSame(pool, body));

  test.each(OTHERS.map(([body]) => body))('one that may miss rows is refused: %s', (body) => expectRefused(pool, body));

  test('a BEFORE trigger does not trust the foreign key of a row that ON CONFLICT may skip', async () => {
    const text = `${insert('update doc set n = 3 where id = new.doc_id; return new')} on conflict do nothing`;
    expect(await outcomeOf(pool, text)).toMatchObject({ code: 'PGYARD_TRIGGER_REACH' });
  });

  test('a function is refused too, if its handler could hide a rejected row', async () => {
    expect(await outcomeOf(pool, 'select add_next(1)')).toMatchObject({ code: 'PGYARD_KEY_REQUIRED' });
  });

  test('that stops only the writes that fire it, and none once it is declared', async () => {
    expect(await outcomeOf(pool, `update ${tableOf(BY_PLAIN_ID)} set peer = 1`)).toMatchObject({ command: 'UPDATE' });
    await expectSame(twins.pool({ functions: { [`on_${tableOf(BY_PLAIN_ID)}`]: 'local' } }), BY_PLAIN_ID);
  });
});

test('in format 1 a trigger is refused only if it shows another key', async () => {
  const home = twins.cluster.node('a');
  await updateMap(home, (await readMap(home)).next({ format: 1 }));
  const db = twins.pool();
  await expectSame(db, BY_PLAIN_ID);
  await expectSame(db, 'select org_id into mine from doc where id = new.doc_id; call bump(mine)');
  await expectRefused(db, 'update org set n = 1 where id = new.peer');
  await expectRefused(db, 'update org set n = 1');
  await expectRefused(db, 'insert into audit select n from doc where id = new.any_doc');
});
