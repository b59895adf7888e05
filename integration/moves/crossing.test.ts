import { diagnose, initCluster, parseAddress, parseConfig } from '@pgyard/admin';
import { move, upgrade, verify } from '@pgyard/rebalancer';
import { startCluster } from '@pgyard/sandbox';

import { Cluster } from '../../packages/rebalancer/src/cluster/cluster';
import { danglingAcrossShards } from '../../packages/rebalancer/src/constraints/crossing-rows';
import { readForeignKeys } from '../../packages/rebalancer/src/constraints/foreign-keys';
import { failureOf, MOVES, ON_B, STAYS } from './library';
import { peerOf, Site } from './site';

let cluster, site;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} } });
});
afterEach(() => site?.close());
afterAll(() => cluster?.stop());

const distributions = { orgs: { keyType: 'integer', list: { a: [STAYS, MOVES], b: [ON_B] } } };
const DOC = { key: 'org', distribution: 'orgs' };
const TENANT = { kind: 'entry', distribution: 'orgs', key: String(MOVES) } as const;
const create = async (schema, tables, rows = undefined) =>
  (site = await Site.create(cluster, { schema, tables, rows, distributions, shards: ['a', 'b'] }));
const init = (tables, options = {}) => {
  const shard = (name) => ({ primary: { url: site.url(name), peer: peerOf(cluster.node(name)) } });
  const shards = { a: shard('a'), b: shard('b') };
  const config = { virtualShards: 16, shards, tables, distributions };
  return initCluster(parseConfig(JSON.stringify(config), 'the test', {}), options);
};
const dryRun = () => move(TENANT, 'b', { ...site.options(), approve: () => false });
const unchecked = (shard, sql) =>
  site.on(
    shard,
    `BEGIN; SET LOCAL session_replication_role = replica; SET LOCAL pgyard.claims = outside; ${sql}; COMMIT`,
  );
const saying = (code, text) => ({ code, message: expect.stringContaining(text) });
async function relaxedKeys() {
  const sql = `SELECT DISTINCT conname FROM pg_constraint k JOIN pg_trigger ON tgconstraint = k.oid WHERE tgenabled = 'D' ORDER BY 1`;
  return Promise.all(['a', 'b'].map(async (shard) => (await site.on(shard, sql)).map(({ conname }) => conname).join()));
}

test('init names the foreign keys that could place a table', async () => {
  await create(
    `CREATE TABLE doc (id int PRIMARY KEY, org int); CREATE TABLE loose (id int);
    CREATE TABLE link (source int REFERENCES doc, target int REFERENCES doc);
    CREATE TABLE late (doc_id int); ALTER TABLE late ADD FOREIGN KEY (doc_id) REFERENCES doc NOT VALID;
    CREATE TABLE derived (n int, doc_id int GENERATED ALWAYS AS (n + 1) STORED REFERENCES doc);
    CREATE TABLE base (doc_id int REFERENCES doc); CREATE TABLE heir () INHERITS (base)`,
    {},
  );
  const refusalOf = async (tables) => {
    const { message, hint } = await failureOf(init({ doc: DOC, ...tables }, { dryRun: true }));
    return `${message} ${hint}`;
  };
  const both = 'link_source_fkey (source), link_target_fkey (target)';
  expect(await refusalOf({ loose: { parent: 'doc' } })).toContain('has no foreign key to its parent "doc"');
  expect(await refusalOf({ link: { parent: 'doc' } })).toContain(both);
  expect(await refusalOf({ link: { parent: 'doc', via: 'origin' } })).toContain(both);
  expect(await refusalOf({ late: { parent: 'doc' } })).toContain('VALIDATE CONSTRAINT "late_doc_id_fkey"');
  expect(await refusalOf({ derived: { parent: 'doc' } })).toContain('has a generated column');
  expect(await refusalOf({ base: { parent: 'doc' } })).toContain('public.heir inherits');
  const link = { parent: 'doc', via: 'source' };
  expect(await refusalOf({ link: { ...link, crossing: ['aim'] } })).toContain('"aim" under "crossing"');
  const { changes } = await init({ doc: { ...DOC, nulls: 'home' }, link: { ...link, crossing: ['target'] } });
  expect(changes).toEqual([
    'place "doc": by org (orgs), NULL on the home shard',
    'place "link": with its parent doc (via source)',
    'set the crossing of "link" to ["target"]',
  ]);
});

test('init lets a live table change its placement only if its rows are in place', async () => {
  const doc = { ...DOC, nulls: 'home' };
  await create(
    'CREATE TABLE doc (id int PRIMARY KEY, org int); CREATE TABLE page (org int, doc_id int REFERENCES doc)',
    { doc },
    'INSERT INTO doc VALUES (1, NULL)',
  );
  expect(await failureOf(init({ doc: DOC }))).toMatchObject({ hint: expect.stringContaining('"nulls": "home"') });
  const placed = { doc, page: { parent: 'doc' } };
  await unchecked('b', `INSERT INTO doc VALUES (2, ${ON_B})`);
  await unchecked('a', 'INSERT INTO page VALUES (NULL, 1), (NULL, NULL), (NULL, 2)');
  expect(await failureOf(init(placed))).toMatchObject(saying('PGYARD_ROWS_MISPLACED', '(doc_id)=(2)'));
  await unchecked('a', 'DELETE FROM page WHERE doc_id = 2');
  await unchecked('b', 'INSERT INTO page VALUES (NULL, NULL)');
  expect(await failureOf(init(placed))).toMatchObject(saying('PGYARD_ROWS_MISPLACED', 'is NULL'));
  await unchecked('b', 'DELETE FROM page');
  expect(await relaxedKeys()).toEqual(['page_doc_id_fkey', 'page_doc_id_fkey']);
  await init(placed);
  expect(await relaxedKeys()).toEqual(['', '']);
  await verify(site.options());
});

test('a migration that was refused can add its foreign key once the config follows the hints', async () => {
  await create(
    'CREATE TABLE doc (id int PRIMARY KEY, org int); CREATE TABLE page (doc_id int REFERENCES doc, source int)',
    { doc: DOC, page: { parent: 'doc' } },
  );
  await site.pool().query(`INSERT INTO doc VALUES (1, ${STAYS}), (2, ${ON_B}); INSERT INTO page VALUES (2, 1)`);
  const add = () =>
    site.pool().query('ALTER TABLE page ADD FOREIGN KEY (source) REFERENCES doc ON DELETE CASCADE NOT VALID');
  expect((await failureOf(add())).hint).toContain('"via": "page_doc_id_fkey"');
  const page = { parent: 'doc', via: 'page_doc_id_fkey' };
  await init({ doc: DOC, page });
  expect((await failureOf(add())).hint).toContain('list "source" under "crossing"');
  await init({ doc: DOC, page: { ...page, crossing: ['source'] } });
  await add();
  await site.pool().query('DELETE FROM doc WHERE id = 1');
  expect(await site.on('b', 'TABLE page')).toEqual([]);
});

test('a key crosses shards while the config says so, and verify follows it there', async () => {
  const [local, crossing] = [{ doc: DOC }, { doc: { ...DOC, crossing: ['source'] } }];
  await create(
    'CREATE TABLE doc (id int PRIMARY KEY, org int, source int UNIQUE REFERENCES doc)',
    local,
    `INSERT INTO doc VALUES (1, ${STAYS}, NULL), (2, ${MOVES}, 1)`,
  );
  expect(await failureOf(dryRun())).toMatchObject({ code: 'PGYARD_ROWS_PARTED' });
  await init(crossing);
  const pool = site.pool();
  await pool.query(`INSERT INTO doc VALUES (3, ${ON_B}, 2)`);
  expect(await failureOf(pool.query(`INSERT INTO doc VALUES (4, ${ON_B}, 1)`))).toMatchObject({ code: '23505' });
  await verify(site.options());
  expect(await failureOf(init(local))).toMatchObject(saying('PGYARD_ROWS_MISPLACED', 'doc_source_fkey'));

  await unchecked('a', 'DELETE FROM doc WHERE id = 2');
  expect(await failureOf(verify(site.options()))).toMatchObject(saying('PGYARD_DANGLING_ROWS', `(3, ${ON_B}, 2)`));
  await pool.query('DELETE FROM doc WHERE id = 3');
  const { map } = await init(local);
  expect([map.tables[0].crossing, await relaxedKeys()]).toEqual([undefined, ['', '']]);
});

test('verify waits for a parent whose commit is on its way', async () => {
  await create('CREATE TABLE person (id int PRIMARY KEY); CREATE TABLE doc (org int, author int REFERENCES person)', {
    doc: DOC,
  });
  await unchecked('b', `INSERT INTO doc SELECT ${ON_B}, generate_series(1, 6000)`);
  await site.on('a', 'INSERT INTO person SELECT generate_series(1, 5999)');
  expect(await failureOf(verify(site.options()))).toMatchObject(saying('PGYARD_DANGLING_ROWS', `(${ON_B}, 6000)`));

  await unchecked('b', 'DELETE FROM doc WHERE author < 6000');
  const found = await Cluster.with(site.options(), [], async (nodes) => {
    const [key] = await readForeignKeys(await nodes.primary('b'), nodes.map);
    const primary = nodes.primary.bind(nodes);
    // The parent commits once the home shard has been asked for it.
    nodes.primary = async (shard) => {
      if (shard === 'b') await site.on('a', 'INSERT INTO person VALUES (6000) ON CONFLICT DO NOTHING');
      return primary(shard);
    };
    return danglingAcrossShards(nodes, 'b', key);
  });
  expect(found).toBeUndefined();
});

test('missing triggers are reported by doctor and verify, and put back by init', async () => {
  const tables = { doc: DOC };
  await create('CREATE TABLE doc (id int PRIMARY KEY, org int); CREATE TABLE pin (doc_id int REFERENCES doc)', tables);
  await site.on(
    'b',
    `SELECT pgyard.enforce_foreign_key(oid, true) FROM pg_constraint WHERE conname = 'pin_doc_id_fkey'`,
  );
  const source = { kind: 'url', address: parseAddress(site.url('a'), {}) } as const;
  const examine = async () => (await diagnose(source, { checks: ['guards'], timeoutMs: 10_000 })).findings;
  expect(await examine()).toMatchObject([{ severity: 'error', message: expect.stringContaining('pin_doc_id_fkey') }]);
  expect(await failureOf(verify(site.options()))).toMatchObject(saying('PGYARD_SHARDS_DIFFER', 'pin_doc_id_fkey'));
  await init(tables);
  expect(await examine()).toEqual([]);
});

test('a move is refused if routers cannot take a key over', async () => {
  const tables = { doc: DOC };
  await create('CREATE TABLE doc (id int PRIMARY KEY, org int); CREATE TABLE pin (doc_id int)', tables);
  for (const shard of ['a', 'b']) await site.on(shard, 'ALTER TABLE pin ADD FOREIGN KEY (doc_id) REFERENCES doc');
  await site.on('a', 'CREATE ROLE plain; ALTER FUNCTION pgyard.enforce_foreign_key OWNER TO plain');
  expect(await failureOf(dryRun())).toMatchObject(saying('PGYARD_RIGHTS', 'pin_doc_id_fkey'));
  expect((await init(tables)).warnings).toContainEqual(expect.stringContaining('not a superuser'));
  await site.on('a', 'ALTER ROLE plain SUPERUSER');
  await move(TENANT, 'b', site.options());
  expect(await relaxedKeys()).toEqual(['pin_doc_id_fkey', 'pin_doc_id_fkey']);
});

test('catalog format 1 refuses a crossing key until it is upgraded', async () => {
  await create('CREATE TABLE doc (org int PRIMARY KEY); CREATE TABLE pin (org int)', { doc: DOC });
  await site.on('a', `UPDATE pgyard.map SET format = 1, document = document - 'format'`);
  for (const shard of ['a', 'b']) await site.on(shard, 'ALTER TABLE pin ADD FOREIGN KEY (org) REFERENCES doc');
  expect(await failureOf(dryRun())).toMatchObject({
    code: 'PGYARD_TABLE_UNMOVABLE',
    hint: expect.stringContaining('pgyard upgrade'),
  });
  const { changes } = await init({ doc: DOC, pin: { parent: 'doc' } }, { dryRun: true });
  expect(changes[0]).toContain('raise the catalog format to 2');
  await upgrade({ ...site.options(), approve: () => true });
  expect(await relaxedKeys()).toEqual(['pin_org_fkey', 'pin_org_fkey']);
});

test('init copies a reference table that points to an unlisted one', async () => {
  await create(
    'CREATE TABLE person (id int PRIMARY KEY); CREATE TABLE color (id int PRIMARY KEY, chooser int REFERENCES person)',
    { color: { reference: true } },
    'INSERT INTO person VALUES (1); INSERT INTO color VALUES (1, 1)',
  );
  expect(await site.on('b', 'TABLE color')).toEqual([{ id: 1, chooser: 1 }]);
  await verify(site.options());
});

describe('a second shard', () => {
  const join = async () => {
    const schema = `CREATE TABLE doc (org int PRIMARY KEY);
      CREATE TABLE color (id int PRIMARY KEY, org int REFERENCES doc ON DELETE SET NULL)`;
    const rows = 'INSERT INTO doc VALUES (1), (2); INSERT INTO color VALUES (1, 1), (2, 2)';
    site = await Site.create(cluster, { schema, tables: { doc: { key: 'org' }, color: { reference: true } }, rows });
    const pool = site.pool();
    return (org: number) => async () => void (await pool.query('DELETE FROM doc WHERE org = $1', [org]));
  };

  it('gets what cascades do to a reference table while it joins', async () => {
    const deleting = await join();
    await site.add('b', {}, site.options({ compare: deleting(1), clean: deleting(2) }));
    expect(await site.on('b', 'SELECT org FROM color')).toEqual([{ org: null }, { org: null }]);
  });

  it('leaves the keys to the one server if it fails to join', async () => {
    const deleting = await join();
    const spoil = () => unchecked('b', 'DELETE FROM color');
    expect((await failureOf(site.add('b', {}, site.options({ compare: spoil })))).code).toBe(
      'PGYARD_CHECKSUM_MISMATCH',
    );
    await deleting(1)();
    expect((await relaxedKeys())[0]).toBe('');
  });
});

test('a key from an unlisted table must exist on every shard', async () => {
  await create('CREATE TABLE doc (org int PRIMARY KEY)', { doc: DOC });
  await site.on('a', 'CREATE TABLE pin (org int REFERENCES doc)');
  for (const command of [() => init({ doc: DOC }), dryRun, () => verify(site.options())])
    expect((await failureOf(command())).message).toContain('lacks the foreign key "pin_org_fkey"');
});
