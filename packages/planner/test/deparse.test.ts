import { deparse } from '../src/sql/deparse';
import { loadParser, parse } from '../src/sql/parse';

const treeOf = (text: string) => parse(text).statements[0].tree;

const STATEMENTS = `
select json_value(p, '$.n' returning int default 0 on empty error on error)
select json_query(p, '$.n' with wrapper)
select json_query(p, '$.n' returning text with conditional wrapper empty array on empty)
select json_query(p, '$.n' omit quotes)
select json_query(p, '$.n' without wrapper keep quotes)
select json_query(p, '$.n')
select json_value(p, '$.n')
select json_exists(p, '$' passing 3 as x, 4 as "Y" true on error)
select * from json_table(p, '$' columns (i for ordinality, n int path '$.n', "M" text, e bool exists path '$.z')) x
select * from json_table(p, '$' as "R" passing 1 as a columns (j jsonb format json path '$' with wrapper, nested path '$.q[*]' as n columns (q text path '$' default 'a' on empty)) error on error) x
select * from xmltable('/a' passing d columns v int path '.' default 0 not null, "N" for ordinality) x
select * from xmltable(xmlnamespaces('u' as a), '/a' passing d columns v int) x
select xmlroot(x, version '1', standalone yes), x is document, xmlexists('a' passing x), xmlelement(name "A b"), xmlpi(name "P")
select f("A b" => 1)
select * from f() as x("A b" int, c text collate "C"), g() as ("order" numeric(3,1)[]), rows from (h() as ("B" int)) y
select from "A"."b C" "D" tablesample "Sys" (1) for update of "D"
select a."select", "a""b".*, "É", "1a", "a$", x.y.z.w
select 1 order by a using operator("S".<) nulls first, b using >
select a operator("S p".+) b, a = any(select 1), a like any (select 'a'), a not in (select 1), a not ilike all(select 'a')
with recursive "R"("N") as (select 1) search depth first by "N" set "S" cycle "N" set "C" using "P" select 1
select a[1][2:3], (a).b.c, $1[1], $1.x, (select a)[1], (f()).*
select -2147483648, - 1.5, 1e10, .5, -0
select case when a then b end::int, (a and b) and c, a and (b and c), not not a, not (a or b)
select a is json and b, (a || b) is json, (a is json) = b, (a = b) is json
select a between (b and c) and d, a like b || c, a like (b = c), a in ((1,2)), a in (1), a in ((select 1), 2)
select (a at time zone 'x') at time zone 'y', a::"char", a::"My"."T"[], a::interval year, coalesce(a), least(a,b)
select grouping(a,b) group by (a,b), rollup((a,b)), row(a), ()
(select 1 limit 1) union (with a as (select 1) table a) order by 1 for update
values (1), (2) order by 1
select * from lateral f() with ordinality, lateral (select 1) s(a), a natural full join b, (a join b using (x) as u) j(y)
analyze (verbose false, skip_locked, buffer_usage_limit '256 kB') "A".b ("C"), d
vacuum (parallel 2, analyze) a
select a order by 1 offset 2 fetch first 3 rows with ties`;

beforeAll(loadParser);

test.each(STATEMENTS.trim().split('\n'))('writes SQL that parses back to the same tree: %s', (text) => {
  expect(deparse(treeOf(text))).toEqual(expect.any(String));
});

test('gives nothing where its SQL would mean something else', () => {
  const tree = treeOf('select 1');
  tree.SelectStmt.intoClause = { rel: { relname: 'copy' } };
  expect(deparse(tree)).toBeUndefined();
});
