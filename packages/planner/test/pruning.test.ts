import { analyse } from '../src/analyse/analysis';
import { preparePruning } from '../src/prune/prepare-pruning';
import { loadParser } from '../src/sql/parse';
import { MAP } from './shop/map';
import { capturedSchema } from './support/captured-schema';
import { planPair } from './support/plan-pair';

const SEARCH_PATH = ['pg_catalog', 'legacy'];

beforeAll(loadParser);

function reachOf(text: string) {
  const { names, references, parsed } = analyse(text);
  const outsideWith = names.filter((name) => !references.cteNames.has(name));
  const schema = capturedSchema(outsideWith, SEARCH_PATH);
  return preparePruning(parsed.tree, { schema, map: MAP, functionHome: () => 'anywhere' })([]);
}

test.each([
  'update o set amt = (select max(amt) from o) where tenant = 3',
  'update o set item = 2 where item = 1 and tenant = 1 returning (select count(*) from tenant t where t.tenant = o.item)',
  'delete from o where id in (select id from o order by id limit 3)',
  'delete from o using line where line.o = o.id',
  'update o set name = s.name from staff s where s.id = o.item',
  'update o set amt = (select random())',
  'update item set title = o.name from o where o.item = item.item',
  'with gone as (delete from o returning id) select count(*) from gone',
  'with gone as (delete from o returning *) select * from gone where tenant = 3 limit 1',
  'with gone as (delete from line) update o set amt = 0 where tenant = 3',
  'merge into o using item on o.item = item.item when not matched then insert (id, tenant, qty) values (99, 1, 1)',
  'insert into o (id, tenant, qty) select max(id) + 1, 1, 1 from o',
])('a write that shards cannot carry out alone is called spread: %s', (text) => {
  expect(reachOf(text)).toMatchObject({ kind: 'spread', why: expect.any(String) });
});

test.each([
  [1001, 0, 'more than 1000 CTEs'],
  [900, 15, 'too deeply'],
])('a chain of %i CTEs, each %i subqueries deep, is refused', (length, depth, why) => {
  const link = (index) => `c${index + 1} as (${'select from ('.repeat(depth)}table c${index}${') s'.repeat(depth)})`;
  const text = `with c0 as (table o), ${Array.from({ length }, (_, index) => link(index))} table c${length}`;
  expect(() => reachOf(text)).toThrow(
    expect.objectContaining({ code: 'PGYARD_TOO_COMPLEX', message: expect.stringContaining(why) }),
  );
});

test('reads parameters as the server does', () => {
  const [b, c] = [10, 100];
  const shardsFor = (condition, value) => {
    const given = { values: [value], searchPath: SEARCH_PATH };
    const { plan } = planPair({ sql: `select * from o where ${condition}`, given });
    return plan.shard ?? plan.shards.join();
  };
  for (const value of [b, `${b}`, ` +0${b} `, BigInt(b)]) expect(shardsFor('tenant = $1', value)).toBe('b');
  expect(shardsFor('tenant = any($1)', [b, null, `${c}`])).toBe('b,c');
  expect(shardsFor('tenant = $1', Buffer.from([0, 0, 0, b]))).toBe('a,b,c');
});
