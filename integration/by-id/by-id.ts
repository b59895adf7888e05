import { Pool } from '@pgyard/router';
import type { TableDefinition } from '@pgyard/shard-map';
import { useTwins } from '../support/twins';
import { reference, sharded, tenantOn } from '../support/yard';

export const SHARDS = ['a', 'b', 'c', 'd'];

const SCHEMA = `
  create extension citext;
  create table doc (id int primary key, tenant int not null, token text unique, n int not null default 0, email citext unique);
  create table line (tenant int, doc int, qty int, unit int);
  create table unit (id int primary key, name text); insert into unit values (1, 'kg');
  create table audited (id int primary key, tenant int not null, n int not null default 0);
  create function announce() returns trigger language plpgsql as $$begin raise notice 'fired'; return null; end$$;
  create trigger announce after update on audited for each statement execute function announce();
  create function loud() returns bool language plpgsql volatile as $$begin raise notice 'fired'; return true; end$$`;

// What callers send, and what a transaction or a look-up adds. Probes and reads of the catalogs are left out, and so is
// the BEGIN with which any pool works off the claim log every few seconds.
const RECEIVED_SQL = `
  select datname as shard, lower(substring(query from '[A-Za-z]+')) as verb, query ~ 'look_up' as is_lookup, calls::int
  from pg_stat_statements join pg_database d on d.oid = dbid
  where datname <> 'plain' and query ~* '\\m(doc|audited|look_up)\\M|^(begin|prepare transaction)' and query !~ 'pg_stat|^BEGIN ISOLATION'`;

/** Four shards and one plain database, with the same rows. Row 1 is on shard a, 2 on b, 3 on c, 4 on d, 5 on a… */
export function useDocs(more: Partial<TableDefinition> = {}) {
  const tables = [
    { ...sharded('doc', 'tenant'), assumeUnique: ['id', 'token', 'email'], ...more },
    { ...sharded('audited', 'tenant'), assumeUnique: ['id'] },
    sharded('line', 'tenant'),
    reference('unit'),
  ];
  const twins = useTwins(SCHEMA, tables, {
    onOneServer: true,
    shards: Object.fromEntries(SHARDS.map((name) => [name, {}])),
    settings: { shared_preload_libraries: 'pg_stat_statements' },
  });
  const tenant = (shard: string) => tenantOn(twins.map, shard);

  /** Stands for another process, whose writes no pool of the test hears of. */
  let other: Pool;
  beforeAll(async () => {
    await twins.plain.query('create extension pg_stat_statements');
    other = new Pool({ ...twins.cluster.node('a').options, sharding: true }).on('error', () => undefined);
  });
  afterAll(() => other?.end());
  beforeEach(async () => {
    const rows = Array.from({ length: 8 }, (_, index) => [index + 1, tenant(SHARDS[index % SHARDS.length])]);
    for (const db of [other, twins.plain]) {
      await db.query(`delete from doc; delete from audited; delete from line;
        insert into doc (id, tenant, token, email) values ${rows.map(([id, key]) => `(${id}, ${key}, 't${id}', 'User${id}@x')`)};
        insert into audited (id, tenant) values ${rows.map((row) => `(${row})`)};
        insert into line values ${rows.slice(0, 3).map(([id, key]) => `(${key}, ${id}, 5, 1), (${key}, ${id}, 6, 1)`)}`);
    }
  });

  /** What the servers received meanwhile, as in `['b select', 'c update']`. */
  async function received(work: () => Promise<unknown>) {
    await twins.plain.query('select pg_stat_statements_reset()');
    await work();
    const { rows } = await twins.plain.query(RECEIVED_SQL);
    return rows
      .flatMap(({ shard, verb, is_lookup, calls }) => Array(calls).fill(is_lookup ? 'look-up' : `${shard} ${verb}`))
      .sort();
  }

  /** A pool that has seen every row. */
  async function warmPool(config = {}) {
    const pool = twins.pool(config);
    await pool.query('select id, token from doc; select id from audited');
    return pool;
  }

  const moveRow = (id: number, shard: string) =>
    Promise.all(
      [other, twins.plain].map((db) => db.query('update doc set tenant = $1 where id = $2', [tenant(shard), id])),
    );

  return { twins, tenant, received, warmPool, moveRow };
}

export const onEach = (verb: string, shards = SHARDS) => shards.map((shard) => `${shard} ${verb}`);
