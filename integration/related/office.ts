import { Pool } from '@pgyard/router';
import { outcomeOf, useTwins } from '../support/twins';
import { child, reference, sharded, shardedOrHome, tenantOn, withClient } from '../support/yard';

/** A schema that nobody designed for sharding. `person` and `invite` stay on the home shard. */
const SCHEMA = `
  create table person (id int primary key, name text);
  create table org (id int primary key, owner_id int references person on update cascade on delete set null, partner_id int references org on delete set null);
  create table doc (id int primary key, org_id int not null references org on delete cascade, title text, edits int not null default 0);
  create table note (id int primary key, doc_id int references doc on update cascade on delete cascade,
    author_id int references person on update cascade on delete cascade, place int, body text, unique (doc_id, place));
  create table star (note_id int not null references note on update cascade on delete cascade, person_id int references person,
    label text unique, loud text generated always as (upper(label)) stored);
  create table template (id int primary key, org_id int references org on delete set null, name text);
  create table field (id serial primary key, template_id int not null references template on delete cascade deferrable initially deferred, name text);
  create table task (id int primary key, org_id int not null references org on delete cascade, doc_id int references doc on delete set null,
    template_id int references template on update cascade on delete restrict);
  create table invite (id int primary key, org_id int references org on delete cascade, doc_id int references doc deferrable initially deferred);
  create table tag (id int primary key, doc_id int references doc on update cascade on delete cascade);
  create function count_edit() returns trigger language plpgsql as $$ begin new.edits := old.edits + 1; return new; end $$;
  create trigger count_edit before update on doc for each row execute function count_edit()`;

export const TABLES = ['person', 'org', 'doc', 'note', 'star', 'template', 'field', 'task', 'invite', 'tag'];

export const codeOf = (db, sql: string) =>
  db.query(sql).then(
    () => 'done',
    ({ code }) => code,
  );

export function useOffice() {
  let shared: Pool;
  afterAll(() => shared?.end());
  const twins = useTwins(SCHEMA, [
    sharded('org', 'id'),
    sharded('doc', 'org_id'),
    child('note', 'doc'),
    child('star', 'note'),
    shardedOrHome('template', 'org_id'),
    child('field', 'template'),
    { ...sharded('task', 'org_id'), crossing: ['template_id'] },
    reference('tag'),
  ]);
  const office = Object.assign(twins, {
    /** An org on each shard. Person n owns the nth, which has doc, note and template n. */
    orgs: [] as number[],
    async contents(db) {
      const sql = (table) => `select to_jsonb(t) - '${table === 'field' ? 'id' : ''}' as row from ${table} t`;
      const all = [];
      for (const table of TABLES)
        all.push([table, (await db.query(sql(table))).rows.map(({ row }) => JSON.stringify(row)).sort()]);
      return Object.fromEntries(all);
    },
    /** Runs the statements on both, compares all that can be seen, and gives the SQLSTATE of each. */
    async expectSame(db, plain, ...statements: (string | [string, unknown[]])[]) {
      const codes = [];
      for (const statement of statements) {
        const [text, values] = [statement].flat(1) as [string, unknown[]];
        const expected = await outcomeOf(plain, text, values);
        expect({ text, ...(await outcomeOf(db, text, values)) }).toEqual({ text, ...expected });
        codes.push('code' in expected ? expected.code : 'done');
      }
      return codes;
    },
    /** On a new pool's client, and then the tables must be as on one server. */
    async same(...statements: (string | [string, unknown[]])[]) {
      const pool = twins.pool();
      const codes = await withClient(pool, (client) =>
        withClient(twins.plain as never, (plain) => office.expectSame(client, plain, ...statements)),
      );
      expect(await office.contents(shared)).toEqual(await office.contents(twins.plain));
      return codes;
    },
    /** The shards on which a query gives rows. */
    shardsWith: async (sql: string) =>
      (await twins.onEachShard(sql)).flatMap((rows, at) => (rows.length > 0 ? 'abc'[at] : [])).join(''),
  });
  beforeAll(() => void (shared = new Pool({ ...twins.cluster.node('a').options, sharding: true })));
  beforeEach(async () => {
    office.orgs = ['a', 'b', 'c'].map((shard) => tenantOn(twins.map, shard));
    const empty = `set local session_replication_role = replica; ${TABLES.map((table) => `delete from ${table}`).join('; ')}`;
    await Promise.all([twins.onEachShard(`${empty}; delete from pgyard.claim`), twins.plain.query(empty)]);
    const rows = (row: (n: number, org: number) => string) =>
      office.orgs.map((org, at) => `(${row(at + 1, org)})`).join();
    const fill = `
      insert into person values ${rows((n) => `${n}, 'p${n}'`)};
      insert into org values ${rows((n, org) => `${org}, ${n}`)};
      insert into doc values ${rows((n, org) => `${n}, ${org}, 'd${n}'`)};
      insert into note values ${rows((n) => `${n}, ${n}, ${n}, 1`)};
      insert into star values ${rows((n) => `${n}, null, 's${n}'`)};
      insert into template values ${rows((n, org) => `${n}, ${org}`)}, (4, null);
      insert into field (template_id) values ${rows((n) => `${n}`)}, (4)`;
    await Promise.all([shared.query(fill), twins.plain.query(fill)]);
  });
  return office;
}
