import { move } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';

import { tenantOn } from '../support/yard';
import { around, Site } from './site';

const SCHEMA = `
  CREATE TABLE o (tenant int, note text, PRIMARY KEY (tenant, note));
  CREATE TABLE audit (id int GENERATED ALWAYS AS IDENTITY, note text, day date DEFAULT current_date) PARTITION BY RANGE (day);
  CREATE TABLE audit_all PARTITION OF audit DEFAULT;
  CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
    AS $$ BEGIN INSERT INTO audit (note) VALUES (NEW.note); PERFORM pg_notify('news', NEW.note); RETURN NULL; END $$;
  CREATE TRIGGER tell AFTER INSERT ON o FOR EACH ROW EXECUTE FUNCTION tell();
  CREATE FUNCTION notes(who int) RETURNS bigint LANGUAGE sql STABLE AS 'SELECT count(*) FROM o WHERE tenant = who'`;
const INSERT = 'INSERT INTO o VALUES ($1, $2)';

let cluster, site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {}, c: {} } });
  site = await Site.create(cluster, { schema: SCHEMA, tables: { o: { key: 'tenant' } }, shards: ['a', 'b'] });
  await site.add('c');
});
afterAll(async () => {
  await site?.close();
  await cluster?.stop();
});

test('calls, notifications and audit rows follow a tenant to a shard that was added', async () => {
  const [pool, tenant] = [site.pool(), tenantOn(await site.map(), 'b')];
  const [written, heard] = [[], []];
  const listener = await pool.connect();
  listener.on('notification', ({ payload }) => heard.push(payload));
  await listener.query('LISTEN news');
  const write = async (note) => {
    await pool.query(INSERT, [tenant, note]);
    written.push(note);
    const { rows } = await pool.query('SELECT notes($1)::int', [tenant]);
    const each = await pool.query('SELECT notes(tenant)::int FROM o');
    expect([rows[0].notes, ...each.rows.map(({ notes }) => notes)]).toEqual([0, ...written].map(() => written.length));
  };
  try {
    await write('before');
    const hooks = { copy: () => write('copy'), compare: () => write('compare'), clean: () => write('clean') };
    const report = await move(around(tenant), 'c', site.options(hooks));
    await write('after');
    await waitFor(() => heard.includes('after'), 'the last notification');
    expect(JSON.stringify(report)).not.toContain('tell()');
    expect(written).toHaveLength(5);
    expect(heard).toEqual(written);
    expect(await site.on('a', 'SELECT id, note FROM audit ORDER BY id')).toEqual(
      written.map((note, at) => ({ id: at + 1, note })),
    );
  } finally {
    listener.release(true);
  }
});

test('a role is not handed an audit row that it could not insert itself', async () => {
  const tenant = tenantOn(await site.map(), 'b', 1000);
  for (const shard of ['a', 'b', 'c']) await site.on(shard, 'CREATE ROLE clerk; GRANT INSERT ON o TO clerk');
  const direct = `BEGIN; SET LOCAL ROLE clerk; SET LOCAL pgyard.relay = on; INSERT INTO o VALUES (${tenant}, 'unseen'); COMMIT`;
  await expect(site.on('b', direct)).rejects.toMatchObject({ code: '42501' });
});
