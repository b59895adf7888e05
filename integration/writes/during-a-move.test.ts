import { outcomeOf, ShardsAndOne } from '../scatter/shards-and-one';

const rows = Array.from({ length: 12 }, (_, id) => ({ k: id, id, v: id }));
let servers: ShardsAndOne;
beforeAll(async () => (servers = await ShardsAndOne.start({}, true)));
afterEach(() => servers.disconnect());
afterAll(() => servers?.stop());

test('writes by row and locking reads leave alone the rows that a shard holds but does not own', async () => {
  const sql = [
    'create table t (k int, id int, v int, primary key (k, id))',
    `create function untouched() returns int language sql as 'select count(*)::int from t where v = id'`,
  ];
  // Shards a and b hold every row.
  await servers.load({ sql, tables: { t: { key: 'k' } }, rows: { t: rows } }, { inMidMove: true });
  const { pool, one } = await servers.connect();
  const client = await pool.connect();
  const [ours, theirs] = [[], []];
  for (const text of [
    'begin',
    'select id from t ORDER BY id limit 5 for update skip locked',
    'select id from t ORDER BY id for share',
    'update t set v = 100 + (select count(*) from t other where other.id < t.id) returning *',
    'merge into t using t s on t.id = s.id + 1 when matched then update set v = s.v when not matched by source then delete',
    'merge into t using t s on t.id = s.id + 1 and t.v <> -(select count(*) from t x where x.id < t.id) when not matched by source then update set v = 50',
    'delete from t where ctid in (select ctid from t order by id limit 4) returning id',
    'table t',
  ]) {
    ours.push(await outcomeOf(client, { text }));
    theirs.push(await outcomeOf(one, { text }));
  }

  const untouched = async (shard: string) =>
    (await client.query(`/* pgyard: shard=${shard} */ select untouched()`)).rows[0].untouched;
  const unowned = (shard: string) =>
    rows.filter(({ k }) => servers.map.ownerOf({ key: 'k', distribution: 'hash' }, 'integer', k) !== shard).length;
  const counts = [await untouched('a'), await untouched('b')];
  client.release(true);
  expect(ours).toEqual(theirs);
  expect(counts).toEqual([unowned('a'), unowned('b')]);
});

test('settings and functions declared local see only the rows that a shard owns', async () => {
  const sql = [
    'create table t (k int, id int, v int, primary key (k, id))',
    `create function total(a int) returns bigint language sql stable as 'select sum(v) from t where k = a'`,
    `create function bump(a int) returns void language sql as 'update t set v = v + 100 where k = a'`,
    `create function tally(n int) returns text language plpgsql
       as $$ begin return set_config('app.x', current_setting('app.x') || n, false); end $$`,
  ];
  await servers.load({ sql, tables: { t: { key: 'k' } }, rows: { t: rows } }, { inMidMove: true });
  const { pool, one } = await servers.connect({ functions: { total: 'local', bump: 'local' } });
  const client = await pool.connect();
  const [ours, theirs] = [[], []];
  const show = `select id, current_setting('app.x') from t ORDER BY id`;
  for (const text of [
    `set app.x = ''`,
    ...rows.flatMap(({ v }) => [`select set_config('app.x', k::text, false) from t where v = ${v}`, show]),
    `select set_config('app.x', count(*)::text, false) from t`,
    show,
    'begin',
    ...rows.flatMap(({ k, v }) => [`select tally(v) from t where v = ${v}`, `select bump(${k})`, `select total(${k})`]),
    show,
    'select sum(total(k)), count(*) from t',
    'table t',
  ]) {
    ours.push([text, await outcomeOf(client, { text })]);
    theirs.push([text, await outcomeOf(one, { text })]);
  }
  client.release(true);
  expect(ours).toEqual(theirs);
});
