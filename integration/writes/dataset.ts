import { reference, sharded } from '../support/yard';

export const SCHEMA = `
  create table plan (id int primary key, name text, price numeric(6,2) default 1 check (price >= 0));
  create table o (tenant int, id int, amt numeric(8,2) default 2.5 check (amt < 5000), name varchar(8),
    plan int references plan on delete set null on update cascade, twice numeric generated always as (amt * 2) stored,
    primary key (tenant, id));
  create table item (tenant bigint, id int, amt int not null default 1, name text, primary key (tenant, id));
  create table ticket (serial serial primary key, tenant int not null, id int, amt float8, name text default 'new');
  create table tag (name text primary key, amt int);
  create table report (tenant int primary key, amt numeric, name text);`;

export const KEYS = { o: 'tenant', item: 'tenant', ticket: 'tenant', tag: 'name' };
export const TABLES = [...Object.entries(KEYS).map(([name, key]) => sharded(name, key)), reference('plan')];

/** Serial ids are unique across shards, but are not the ones that one server would draw. */
export const COMPARED = {
  o: 't.*',
  item: 't.*',
  ticket: 'tenant, id, amt, name',
  tag: 't.*',
  plan: 't.*',
  report: 't.*',
};

export const TENANTS = 8;
/** Rows with ids up to this exist at first, and the tenant of each is its id modulo `TENANTS`. */
export const SEEDED_IDS = 24;

export const EMPTY = `truncate ${Object.keys(COMPARED)}`;
export const SEED = `
  insert into plan select g, 'p' || g, g from generate_series(1, 4) g;
  insert into o select g % ${TENANTS}, g, nullif(g % 11, 3) * 1.5, 'n' || g % 5, nullif(g % 5, 0) from generate_series(1, ${SEEDED_IDS}) g;
  insert into item select g % ${TENANTS}, g, g % 6, nullif('n' || g % 4, 'n0') from generate_series(1, ${SEEDED_IDS}, 2) g;
  insert into ticket (tenant, id, amt) select g % ${TENANTS}, g, g / 4.0 from generate_series(1, ${SEEDED_IDS}, 3) g;
  insert into tag select 'n' || g, g from generate_series(0, 3) g;
  insert into report select g, g * 3, 'n' || g from generate_series(0, 4) g`;
