import { outcomeOf, ShardsAndOne } from '../scatter/shards-and-one';

const rows = Array.from({ length: 12 }, (_, id) => ({ k: id, id, v: id }));
let servers: ShardsAndOne;
beforeAll(async () => (servers = await ShardsAndOne.start({}, true)));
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
