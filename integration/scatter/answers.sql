-- One statement a line, on the tables of shop.ts. Shards must answer each as one server does, and none may fail.
-- Rows are compared in order where a line has ORDER BY in capitals. Parameters follow " -- " as JSON.

-- Faults that other sharders are known for
select avg(amt), avg(qty), count(distinct amt), count(distinct tenant) from o
select count(distinct tenant) from o
select name, count(distinct tenant) from o group by name
select id from o ORDER BY amt desc, id
select id from o ORDER BY amt nulls first, id
select id from o ORDER BY id limit $1 offset $2 -- [5, 7]
select name from o group by name having count(*) < 8
select id from o where not (tenant = 1)
select id from o where tenant = 1 or amt = 5

-- Order
select id, big from odd ORDER BY big, id
select id, exact from odd ORDER BY exact desc, id
select id, real8 from odd ORDER BY real8, id
select id, day from odd ORDER BY day nulls first, id
select id, stamp from odd ORDER BY stamp desc, id
select id, at from odd ORDER BY at, id
select * from odd ORDER BY span, bytes, padded, bits, p, moods, r, cash, id
select id from o ORDER BY m, name collate "C" desc, id
select id from line ORDER BY note, id
select id from line ORDER BY nick, id
select id from o ORDER BY amt using >, id
select id from o ORDER BY (name, amt), id
select id as amt, amt as id from o ORDER BY id, amt
select id as amt from o ORDER BY amt + 0, o.id
select id, id, name as id2 from o ORDER BY id;
select id from o ORDER BY name, id; -- []
table o ORDER BY id limit all offset 55
select id from o ORDER BY id limit $1 offset $2 -- [null, null]
select id from o ORDER BY id limit 2.6 offset '1'
select id from o ORDER BY id limit (select count(*) from tenant)
select id from o ORDER BY id limit 9223372036854775807 offset 58
select amt from o ORDER BY amt offset 2 fetch first $1 rows with ties -- [2]
select id, unnest(tags) t from o ORDER BY 2, 1 limit 5
select distinct on (m) m, id from o ORDER BY m desc, at desc limit 2
select distinct lower(nick) from (select distinct nick from line) s
select from o
select distinct 1 from o

-- Every type survives the way to the finishing server
select *, row_number() over (order by id) from odd
select o, describe(o), o.describe, pg_typeof(o), rank() over (order by id) from o
select to_jsonb(o.*), row(l.*), describe(o.*) from o join line l on l.o = o.id
select pg_typeof(qty), kind(qty), rank() over (order by id) from o
select array_agg(qty order by id), pg_typeof(array_agg(qty)) from o
select array[qty], array(select qty), rank() over (order by id) from o
select l.id, pg_typeof(qty), kind(qty), qty from line l left join o on o.id = l.o + 5 and o.tenant > 2
select pg_typeof(o.qty), o.qty from tenant t left join o on o.tenant = t.tenant and o.id < 3 join line l on l.id = t.tenant + 1
select (p).*, rank() over (order by id) from odd
select t.*, l.id from (select (p).*, id from odd) t join line l using (id)
select x, count(*) from (select (name, m) x from o) s group by x
select at::text, real8::text, day::text, count(*) from odd group by at, real8, day
select min(at), max(real8), min(day), sum(span), avg(span), sum(cash), max(padded), sum(big), bit_or(bits) from odd
select m, count(*) from o where m > $1 and tags && $2 group by m -- ["sad", ["t1"]]
select $1::mood[], $2::text, count(*) from o where qty < $3::positive -- ["{ok}", "x", 3]

-- Aggregates
select avg(ratio) from o
select avg(exact), sum(exact), stddev(exact), var_pop(big), stddev_pop(big), avg(big) from odd
select avg(exact), stddev(exact), variance(exact) from odd where exact between -1 and 100
select stddev(qty), var_samp(qty), var_pop(qty), stddev_pop(amt) from o group by id / 2
select round(stddev(id::float8)::numeric, 6), round(corr(id, amt)::numeric, 6), regr_count(id, amt) from o
select mode() within group (order by m), rank(3) within group (order by amt), percentile_cont(array[0.1, 0.9]) within group (order by amt) from o
select json_agg(o order by id), jsonb_object_agg(id, amt), array_agg(tags order by id), range_agg(int4range(id, id + 1)) from o
select count(distinct 60 / item) filter (where item <> 0), count(distinct (name, m)), count(*) from o
select every(name), every(qty > 0) from o
select count(*), sum(amt), max(name), count(distinct name) from o where id < 0
select count(*) from o where id < 0 group by ()
select name, m, grouping(name, m), count(*), count(distinct item) from o group by distinct rollup (name), cube (m, name)
select 1 from o having true
select 'x', count(*) from o group by 1
select (select sum(o.amt)) from o
select (select max(o.id + s.id) from staff s) from tenant t, lateral (select t.tenant id) o
select o.count from o
select id % 2 as name, count(*) from o group by name, 1
select item + 1, count(*) from o group by item + 1::int
select unnest(tags) t, count(*) from o group by t
select name, sum(amt), sum(sum(amt)) over w, ntile(2) over (w) from o group by name window w as (order by name)
select name, (select count(*) from line where note = o.name collate "C") from o group by name
select min(note), max(note), min(note collate "C"), count(distinct nick) from line

-- GROUP BY a primary key
select o.*, count(l.id) from o left join line l on l.o = o.id group by o.id
select o.*, count(i.item) from o left join item i using (item) group by o.id
select t.*, to_json(t), count(o.id) from tenant t left join o on o.item = t.tenant group by t.tenant
select t.profile ->> 'n', (select t.name), count(*) from tenant t, staff s group by t.tenant, rollup (s.boss)

-- Joins, subqueries and names
select * from tenant full join o using (tenant)
select tenant, count(*) from tenant full join o using (tenant) group by tenant
select o.tenant, count(*) from tenant t full join (select * from o where tenant > 6) o on o.tenant = t.tenant group by 1
select * from o natural join tenant natural left join line
select j.title, j.amt, l.note from (o join item using (item)) j join line l on l.o = j.id where j.amt > 3
select * from o join tenant t on t.tenant = o.tenant join line l on l.o = o.id where t.region = 'r1'
select a, c, l.id from o x(a, b, c) join line l on l.o = a where b in (1, 2, 3)
select u.tenant, s.name from o join tenant using (tenant) as u join staff s on s.id = o.item
select public.o.id, public.line.note from public.o join public.line on public.line.o = public.o.id
select x."select", o.id from "Other Side".o x join o on o.tenant = x.tenant where x."Key" = 3
select id from o, login where id = $1 and login.name = $1::text -- ["007"]
select id from o, login where id = $1 and login.name = $1::text -- ["+7"]
select id from o, login where id = $1 and login.name = $1::text -- [" 7"]
select o.id, l.id from o join line l on l.o = o.id where o.tenant = 3
select o.id, l.id, visits from o left join line l on l.o = o.id left join login on login.name = l.note collate "C" where o.amt > 9
select o.id, l.id from line l left join o on l.o = o.id and o.amt > 9
select visits, l.id from login join line l on l.nick = login.name
select l.id, visits from line l join login on l.nick = login.name where l.nick = 'ADA'
select i.item, count(o.id) from item i left join o on o.item = i.item and o.tenant = 3 group by 1
select t.tenant, o.id from tenant t left join o on o.tenant = t.tenant and t.tenant = 3
select t.tenant from tenant t left join o on o.tenant = t.tenant and o.tenant = 3 where o.id is null
select id from (select * from o order by id limit 7) s where tenant = 8
select * from (select tenant, rank() over (order by id) from o) s where tenant = 8
select * from (select distinct on (name) name, tenant from o order by name, id) s where tenant = 8
select * from (select tenant, count(*) from o group by rollup (tenant)) s where tenant = 8 or tenant is null
select t.tenant, n from tenant t, lateral (select count(*) n from o where t.tenant = 3) s
select id from o where exists (select from line where tenant = 3)
select id from o where exists (select from "Other Side".o where tenant = 3)
select id from o where tenant not in (select tenant from tenant where tenant = 3)
select id from o where (tenant, name) in (select tenant, name from tenant)
select id, array(select id from line where line.o = o.id order by 1) from o
select id from o where item in (select item from item order by 1 limit 2)
select id, g from o, generate_series(1, (select count(*) from tenant where tenant > o.tenant + 8)) g
select id, key, value from o, jsonb_each(to_jsonb(o)) where key = 'm' and id in (select id from line)
select id, t, n, rank() over (order by id) from o, unnest(tags) with ordinality u(t, n)
select x.*, count(*) over () from tenant, json_to_record(profile) as x(n int)
select x.*, count(*) over () from tenant, rows from (generate_series(1, 2), json_to_record(profile) as (n int)) x
select count(*) from o tablesample bernoulli (100) repeatable (1) join line on line.o = o.id
select count(*), (select count(*) from only event), (select count(*) from event_x) from event
select relname, count(*) from o, pg_class where relname = 'item' group by 1
values ((select count(*) from o)), ((select count(*) from line))
select s.k, count(*) from o left join lateral (select o.tenant k from item where item.item = o.qty + 4) s on true group by s.k
select (select (select count(*) from tenant t where t.tenant = i.item) + count(*) from item where i.item = 3) from item i
select x from (values ('ZOË'::text)) v(x) where x in (select name from login union select nick from line where o = 3)
select count(distinct n) <= 1 from (select (select count(*) from item tablesample bernoulli (50)) n from o) s

-- The order of a subquery reaches what reads it
select * from (select id from o order by amt, id) s limit 5
select array_agg(id), json_agg(s) from (select id from o order by amt desc, id) s
select id, row_number() over () from (select id from o order by name, id) s
select name, array_agg(id) from (select name, id from o order by name, id desc) s group by name
with s as (select id from o ORDER BY id desc) select * from s
select * from newest /* ORDER BY is in the view */
(select id from o ORDER BY id) union all (select id from line ORDER BY id desc)

-- Set operations and CTEs
select null, 1 from o union select 2, '3' from line
select tenant from o union select tenant from tenant ORDER BY 1 desc limit 3
select tenant from o except all select tenant from tenant
select id from o union all select item from item union all select id from staff
(select id from o order by id limit 2) union all (select id from line order by id desc limit 2)
with o as (select 1 tenant union all select 2) select * from o where tenant = 1
with x as (select * from o) select a.id, b.id from x a join x b on a.id = b.id + 1 where a.tenant = 1
with r as (select random() v) select count(distinct v) from r, o
select count(distinct v) from (select (select random()) v from o) s
with unused as (select * from staff) select count(*) from o
with recursive up(id, n) as (select id, 0 from o where id = 3 union all select l.o::int, n + 1 from up join line l using (id) where n < 4) select * from up
with recursive up(id) as (select id from line where id = 3 union all select o::int from up join line using (id)) search depth first by id set place cycle id set looped using path select * from up
with recursive a as (select max(n) m from b), b as (select count(*) n from o group by name) select * from a

-- Views
select * from big_orders ORDER BY amt, id limit 4
select * from by_name where n > 7
select b.x, line.id from busiest b(x) join line on note = b.x collate "C"
select who, count(line.id) from big_orders join line on line.o = big_orders.id group by 1

-- One clock
select count(distinct t), count(distinct s), count(distinct l) from (select now() t, statement_timestamp() s, localtimestamp(6) l from o) x
select now() = all (select current_timestamp from o), current_date = all (select 'now'::date from line)
select now.now is null, "current_date" is null from (select now(), current_date from o) now

-- Syntax that must survive being written back
select extract(year from at), at at time zone 'UTC', substring(name from 2 for 1), trim(both 'a' from name), position('a' in name), overlay(name placing 'x' from 1), normalize(name, nfd), name is nfc normalized, count(*) over () from o
select (id + 1) * -2, - (-id), -(id ^ 2), (-2) ^ id, id - (id - 1), (id = 1) = (id = 2), (not id = 1) is true, (name || 'a') collate "C" < 'b', (id in (1, 2)) is not unknown, count(*) over () from o
select name like 'a!%' escape '!', name not ilike 'A%', name not similar to '(a|b)%' escape '#', name like any (array['a%']), id not between symmetric 9 and 2, nullif(id, 3), greatest(id, 4), id operator(pg_catalog.+) 1, count(*) over () from o
select tags[1], tags[1:], (tags || 'x'::text)[:2], array[[1, id], [2, 3]], (row(1, 2)).f1, b'101', x'f', e'a\\b''', u&'\00e9', 1e3, 10000000000, false, 0, '', count(*) over () from o
select id::numeric(5,1), name::char, name::varchar(2), id::text::"char", interval '1.234' second(1), '1 2'::interval day to hour, at::timestamp(0), id::bit(4), '{1}'::int[3], double precision '1', count(*) over () from o
select concat(variadic tags), make_interval(days => id), case id when 1 then 'a' end, (at, at) overlaps (at, at), collation for (name), current_schema, count(*) over () from o
select sum(id) over (order by id rows between 2 preceding and 1 following exclude current row), sum(id) over (w range between current row and unbounded following exclude ties), lag(id, 1, 0) over w, sum(id) filter (where qty > 1) over (order by id rows $1 preceding) from o window w as (partition by m order by id) -- [2]
select "a ""b" as "Order", 1 as "select" from (select count(*) as "a ""b" from o) "user"
with "A b"(x) as not materialized (select id from o), c as materialized (select * from "A b") select count(*) from c, "A b"
select xmlelement(name a, xmlattributes(id)), xmlforest(id, name as n), count(*) over () from o
select xmlforest(name), count(*) from o group by name
select x.*, count(*) over () from o, xmltable('/a' passing xmlelement(name a, id) columns v int path '.' default 0 not null, n for ordinality) x

-- Differences that the generator found
select amt from o except all select amt + 1 from o
select case when id = $1 then name::varchar(9) else region end x, 1 from tenant t(id) ORDER BY 1, id -- [null]
select * from constants
select max(distinct 'b'::text), count(distinct 1), count(*) from o where id < 0
select length(name), count(*) from o group by grouping sets ((length(name), id), (length(name)), ())
select length(name), array_agg(id order by id) from o group by grouping sets ((length(name), id), (length(name)), ())
select name, m, array_agg(amt) from o group by grouping sets ((id, m), id)
-- A server matches a subquery in ORDER BY, GROUP BY or DISTINCT ON with its twin among the outputs. Views are printed so.
select distinct (select count(*) from line l where l.o = o.id) from o order by (select count(*) from line l where l.o = o.id)
select (select max(l.id) from line l where l.o = o.id), count(*) from o group by (select max(l.id) from line l where l.o = o.id)
select exists (select from line l where l.o = o.id), count(*) from o group by exists (select from line l where l.o = o.id) having exists (select from line l where l.o = o.id)
select distinct on ((select min(l.id) from line l where l.o = o.id)) id from o order by (select min(l.id) from line l where l.o = o.id), id
select id, (select count(*) from line l where l.o = o.id), (select count(*) from line l where l.o = o.item), (select (select count(*) from line l where l.o = o.id) from o where id = 1) from o
select (select max(r) from (select random() r from line) x) = (select max(r) from (select random() r from line) x)
-- A CTE that nothing reads is not run.
with unused as (select 1 / (id - id) from line) select count(*) from o join line l on l.o = o.id
with unused as (select 1 / (id - id) from line), used as (select o from line) select count(*) from o join used on used.o = o.id
with unused as (select count(*) / 0 from line where id = $1) select count(*) from staff -- [1]
with unused as (select count(*) / 0 from line) select 1
with z as (select 1 / (id - id) from line), y as (select * from z) select count(*) from o join line l on l.o = o.id
with recursive y(n) as (select * from z union select n from y), z as (select 1 / (id - id) from line) select count(*) from o join line l on l.o = o.id
with z as (select max(id) m from line), y as (select m from z), x as (select m / 0 from z) select id from o union select m from y order by 1 limit (select m from y)
with z as (select max(id) m from line) select (with y as (select m / 0 from z), x as (select m from z) select m from x), count(*) from o join line l on l.o = o.id
(with unused as (select count(*) / 0 from line) select id from o union select id from line) order by 1 limit 3
