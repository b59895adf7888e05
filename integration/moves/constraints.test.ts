import { drainShard, move, rebalance, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';
import { virtualShardOf } from '@pgyard/shard-map/internal';

import { around, Site } from './site';

// Tenants in virtual shards of their own. All begin on a, but for those that a test has moved.
const [STAYS, MOVES, ALSO, ON_B, ON_C] = [0, 1, 2, 3, 4].map((virtualShard) => {
  for (let tenant = 1; ; tenant++) if (virtualShardOf('integer', tenant, 16) === virtualShard) return tenant;
});

let cluster, site;
beforeAll(async () => {
  // A subscription that has failed tries again after this long.
  cluster = await startCluster({ shards: { a: {}, b: {}, c: {} }, settings: { wal_retrieve_retry_interval: '200ms' } });
});
afterAll(async () => {
  await site?.close();
  await cluster?.stop();
});

async function create(schema, names) {
  await site?.close();
  const tables = Object.fromEntries([...names, 'seed'].map((name) => [name, { key: 'org' }]));
  // `init` leaves every key on the home shard only if that has rows.
  const seed = { schema: `${schema}; CREATE TABLE seed (org int PRIMARY KEY)`, rows: 'INSERT INTO seed VALUES (1)' };
  site = await Site.create(cluster, { ...seed, tables, shards: ['a', 'b', 'c'] });
}
const failureOf = (work) =>
  work.then(
    () => ({ code: 'no error' }),
    ({ code, message }) => ({ code, message }),
  );
const dryRun = (limits = {}) => ({ ...site.options({}, limits), approve: () => false });
const naming = (code, ...parts) => ({
  code,
  message: expect.stringMatching(parts.map((part) => `(?=.*${part.replace(/[()[\].]/g, '\\$&')})`).join('')),
});
async function expectUndone() {
  const { move: underWay, assignment } = (await site.map()).document;
  expect([underWay, assignment[1], await site.leftovers()]).toEqual([undefined, 'a', []]);
}

describe('rows that a foreign key joins', () => {
  const TABLES = ['doc', 'note', 'page', 'line'];
  beforeAll(() =>
    create(
      `CREATE TABLE doc (id int PRIMARY KEY, org int NOT NULL, parent int REFERENCES doc);
      CREATE TABLE note (id int PRIMARY KEY, org int NOT NULL, doc_id int8 REFERENCES doc DEFERRABLE INITIALLY DEFERRED);
      CREATE TABLE page (book text, n int, org int NOT NULL, PRIMARY KEY (book, n)) PARTITION BY RANGE (n);
      CREATE TABLE first_pages PARTITION OF page FOR VALUES FROM (0) TO (10); CREATE TABLE other_pages PARTITION OF page DEFAULT;
      CREATE TABLE line (id int PRIMARY KEY, org int NOT NULL, "N" int, book varchar(9),
        FOREIGN KEY ("N", book) REFERENCES page (n, book)) PARTITION BY HASH (id);
      CREATE TABLE all_lines PARTITION OF line FOR VALUES WITH (MODULUS 1, REMAINDER 0)`,
      TABLES,
    ),
  );
  afterEach(async () => {
    for (const shard of ['a', 'b'])
      await site.on(
        shard,
        TABLES.toReversed()
          .map((name) => `DELETE FROM ${name}`)
          .join(';'),
      );
  });
  const docs = () => site.on('a', `INSERT INTO doc VALUES (1, ${STAYS}), (2, ${MOVES}), (3, ${ALSO})`);

  test.each([
    ['a child that leaves', `INSERT INTO note VALUES (7, ${MOVES}, 1)`, ['note_doc_id_fkey', `(7, ${MOVES}, 1)`]],
    ['a parent that leaves', `INSERT INTO note VALUES (8, ${STAYS}, 2)`, ['public.note', `(8, ${STAYS}, 2)`]],
    ['one table', `INSERT INTO doc VALUES (9, ${MOVES}, 1)`, ['doc_parent_fkey', `(9, ${MOVES}, 1)`]],
    [
      'partitions and two columns',
      `INSERT INTO page VALUES ('x', 20, ${STAYS}); INSERT INTO line VALUES (5, ${MOVES}, 20, 'x')`,
      ['public.line', 'public.page', `(5, ${MOVES}, 20, x)`],
    ],
  ])('are named before a move parts them: %s', async (_name, rows, parts) => {
    await docs();
    await site.on('a', rows);
    const { version } = await site.map();
    expect(await failureOf(move(around(MOVES), 'b', site.options()))).toEqual(naming('PGYARD_ROWS_PARTED', ...parts));
    expect((await site.map()).version).toBe(version);
  });

  test('stop a rebalance and a drain too', async () => {
    await site.on('a', 'INSERT INTO doc SELECT n, n, nullif(n - 1, 0) FROM generate_series(1, 50) n');
    for (const command of [rebalance, (options) => drainShard('a', options)])
      expect(await failureOf(command(dryRun()))).toMatchObject({ message: expect.stringContaining('doc_parent_fkey') });
  });

  test.each([
    ['copy', `INSERT INTO note VALUES (7, ${MOVES}, 1)`],
    ['cut-over', `UPDATE note SET doc_id = 2 WHERE id = 1`],
    ['cut-over', `DELETE FROM doc WHERE id = 1; INSERT INTO doc VALUES (1, ${MOVES})`],
    ['cut-over', `INSERT INTO line VALUES (5, ${MOVES}, 20, 'x')`],
  ])('undo a move when they are written at its %s: %s', async (step, write) => {
    await docs();
    await site.on('a', `INSERT INTO note VALUES (1, ${STAYS}, 1); INSERT INTO page VALUES ('x', 20, ${STAYS})`);
    const options = site.options({ [step]: () => site.pool().query(write) });
    expect(await failureOf(move(around(MOVES), 'b', options))).toMatchObject({ code: 'PGYARD_ROWS_PARTED' });
    await expectUndone();
  });

  test('move when they stay together, and no row can point at a copy meanwhile', async () => {
    await docs();
    await site.on(
      'a',
      `INSERT INTO note VALUES (1, ${STAYS}, 1), (2, ${MOVES}, 3), (3, ${MOVES}, NULL);
      INSERT INTO page VALUES ('x', 20, ${STAYS}); INSERT INTO line VALUES (5, ${MOVES}, 20, NULL);
      CREATE ROLE writer LOGIN PASSWORD 'writer'; GRANT ALL ON note TO writer`,
    );
    const pool = site.pool({ user: 'writer', password: 'writer' });
    let late;
    const hooks = {
      'cut-over': () =>
        pool.query(`INSERT INTO note SELECT id, ${MOVES}, 2 FROM generate_series(100, 6000) id;
          INSERT INTO note VALUES (4, ${MOVES}, 1); DELETE FROM note WHERE id = 4`),
      clean: async () => (late = await failureOf(pool.query(`INSERT INTO note VALUES (6, ${STAYS}, 2)`))),
    };
    const both = { kind: 'virtual-shards', virtualShards: [1, 2] } as const;
    const { batches, warnings } = await move(both, 'b', site.options(hooks, { batchSize: 1 }));
    expect([batches.length, late]).toEqual([1, naming('23503', 'note_doc_id_fkey')]);
    expect(warnings).toContainEqual(expect.stringContaining('in one batch'));
    expect(await site.leftovers()).toEqual([]);
    await verify(site.options());
  });

  test('fail verify once they are apart', async () => {
    // Their ids are still logged, or verify would miss their claims too.
    const settings = 'SET LOCAL session_replication_role = replica; SET LOCAL pgyard.claims = outside';
    const unchecked = (sql) => site.on('b', `BEGIN; ${settings}; ${sql}; COMMIT`);
    await unchecked(`INSERT INTO line VALUES (5, ${MOVES}, 20, NULL)`);
    await verify(site.options());
    await unchecked(`INSERT INTO note VALUES (7, ${MOVES}, 1)`);
    expect(await failureOf(verify(site.options()))).toEqual(
      naming('PGYARD_DANGLING_ROWS', 'shard b', 'note_doc_id_fkey', `(7, ${MOVES}, 1)`),
    );
  });
});

describe('a unique value', () => {
  beforeAll(async () => {
    await create(
      `CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('glad'); CREATE DOMAIN temper AS mood;
      CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
      CREATE TABLE u (id int PRIMARY KEY, org int NOT NULL, a int, b char(3), mail text, code int, live bool, nick citext UNIQUE,
        price numeric UNIQUE, word text, kind int, sub int, place int UNIQUE DEFERRABLE, span int4range, tags text[] UNIQUE,
        temper temper UNIQUE, UNIQUE (a, b) INCLUDE (org), UNIQUE (org, live), EXCLUDE USING gist (span WITH &&));
      CREATE UNIQUE INDEX by_mail ON u (lower(mail)); CREATE UNIQUE INDEX by_code ON u (code) WHERE live;
      CREATE UNIQUE INDEX by_word ON u (word COLLATE loose);
      CREATE UNIQUE INDEX by_kind ON u (kind, sub) NULLS NOT DISTINCT WHERE kind > 0`,
      ['u'],
    );
    await move(around(ON_B), 'b', site.options());
    await move(around(ON_C), 'c', site.options());
  });
  afterEach(async () => {
    for (const shard of ['a', 'b', 'c']) await site.on(shard, 'DELETE FROM u');
  });
  const insert = (id, org, columns, values) => `INSERT INTO u (id, org, ${columns}) VALUES (${id}, ${org}, ${values})`;

  test.each(
    [
      ['a, b', `1, 'x'`, `1, 'x '`, 'u_a_b_org_key', '(a, b)=(1, x  )'],
      ['a, b', `1, NULL`, `1, NULL`],
      ['mail', `'Ada@x'`, `'ada@X'`, 'by_mail', '(lower(mail))=(ada@x)'],
      ['code, live', '4, true', '4, true', 'by_code', '(code)=(4)'],
      ['code, live', '4, true', '4, false'],
      ['code, live', '4, false', '4, true'],
      ['nick', `'Ada'`, `'ADA'`, 'u_nick_key', '(nick)=(Ada)'],
      ['price', '1.0', '1.00', 'u_price_key', '(price)=(1.0)'],
      ['word', `'Café'`, `'cafe'`, 'by_word', '(word)=(Café)'],
      ['kind', '3', '3', 'by_kind', '(kind, sub)=(3, null)'],
      ['kind, sub', '3, NULL', '3, 1'],
      ['place', '2', '2', 'u_place_key', '(place)=(2)'],
      ['span', `'[1,5)'`, `'[4,9)'`, 'u_span_excl', '(span)=([1,5))'],
      ['span', `'[1,5)'`, `'[5,9)'`],
      ['temper', `'glad'`, `'glad'`, 'u_temper_key', '(temper)=(glad)'],
      ['tags', `'{a,NULL}'`, `'{a,NULL}'`, 'u_tags_key', '(tags)=({a,NULL})'],
    ].map(([columns, ours, theirs, ...parts]) => [columns, ours, theirs, parts]),
  )('stops a move first, if one server would refuse (%s) = (%s) beside (%s)', async (columns, ours, theirs, parts) => {
    await site.on('a', insert(1, MOVES, columns, ours));
    const { code } = await failureOf(site.on('a', insert(2, STAYS, columns, theirs)));
    expect(code === 'no error').toBe(parts.length === 0);
    await site.on('b', insert(2, ON_B, columns, theirs));
    expect(await failureOf(move(around(MOVES), 'b', dryRun()))).toEqual(
      parts.length === 0 ? { code } : naming('PGYARD_UNIQUE_CONFLICT', 'public.u', ...parts),
    );
  });

  test('is found among many rows', async () => {
    await site.on('a', `INSERT INTO u (id, org) SELECT generate_series(1, 25000), ${MOVES}`);
    await site.on('b', `INSERT INTO u (id, org) VALUES (24999, ${ON_B})`);
    expect(await failureOf(move(around(MOVES), 'b', site.options()))).toEqual(
      naming('PGYARD_UNIQUE_CONFLICT', 'u_pkey', '(id)=(24999)'),
    );
  });

  test('is found when two sources would bring it', async () => {
    await site.on('a', insert(1, MOVES, 'price', 5));
    await site.on('c', insert(2, ON_C, 'price', 5));
    const both = { kind: 'virtual-shards', virtualShards: [1, 4] } as const;
    expect(await failureOf(move(both, 'b', dryRun()))).toEqual(
      naming('PGYARD_UNIQUE_CONFLICT', 'shard a', 'shard c', '(price)=(5)'),
    );
  });

  test.each([
    ['announce', 'price'],
    ['cut-over', 'price'],
    ['copy', 'place'],
    ['cut-over', 'place'],
  ])('undoes a move when it is written past the pool at its %s, in %s', async (step, column) => {
    await site.on('b', insert(2, ON_B, column, 5));
    const options = site.options({ [step]: () => site.on('a', insert(1, MOVES, column, 5)) });
    expect(await failureOf(move(around(MOVES), 'b', options))).toEqual(
      naming('PGYARD_UNIQUE_CONFLICT', `(${column})=(5)`),
    );
    await expectUndone();
  });

  test('undoes a move when the target commits it only after the copy has come', async () => {
    const open = await site.plain('b').connect();
    let committed;
    const write = async () => {
      await open.query(`BEGIN; ${insert(2, ON_B, 'place', 5)}`);
      await site.pool().query(insert(1, MOVES, 'place', 5));
      await waitFor(async () => (await site.on('b', 'SELECT FROM u WHERE id = 1')).length > 0, 'the copy');
    };
    const options = site.options(
      { 'cut-over': write, waiting: () => (committed = open.query('COMMIT')) },
      { maxPauseMs: 500 },
    );
    const failure = await failureOf(move(around(MOVES), 'b', options));
    await committed;
    open.release(true);
    expect(failure).toEqual(naming('PGYARD_UNIQUE_CONFLICT', '(place)=(5)'));
  });

  test('may change places with another in mid-move, if its constraint is deferrable', async () => {
    await site.on('a', `${insert(1, MOVES, 'place', 1)}, (2, ${MOVES}, 2)`);
    await site.on('b', insert(3, ON_B, 'place', 3));
    const swap = () => site.pool().query(`UPDATE u SET place = 3 - place WHERE org = ${MOVES}`);
    await move(around(MOVES), 'b', site.options({ 'cut-over': swap }));
    expect(await site.on('b', 'SELECT array_agg(place ORDER BY id) AS places FROM u')).toEqual([{ places: [2, 1, 3] }]);
  });
});

describe('a large object', () => {
  const OBJECT = `lo_from_bytea(0, 'content')`;
  beforeAll(() =>
    create(
      `CREATE DOMAIN lo AS oid; CREATE DOMAIN blobs AS lo[]; CREATE TYPE named AS (name text, content oid);
      CREATE TABLE f (org int PRIMARY KEY, plain oid, managed lo, several oid[], nested blobs, part named)`,
      ['f'],
    ),
  );
  beforeEach(() => site.on('a', 'DELETE FROM f'));

  test.each([
    ['plain', OBJECT],
    ['managed', OBJECT],
    ['several', `ARRAY[NULL, ${OBJECT}]`],
    ['nested', `ARRAY[${OBJECT}::lo]`],
    ['part', `ROW('x', ${OBJECT})`],
  ])('in the column %s stops a move of its row, and no other', async (column, value) => {
    await site.on(
      'a',
      `INSERT INTO f (org, ${column}) VALUES (${MOVES}, ${value}); INSERT INTO f VALUES (${ALSO}, 25)`,
    );
    expect(await failureOf(move(around(MOVES), 'b', dryRun()))).toEqual(
      naming('PGYARD_TABLE_UNMOVABLE', 'public.f', column, 'large object'),
    );
    await move(around(ALSO), 'b', dryRun());
  });

  test('undoes a move when it is written during it', async () => {
    const write = () => site.on('a', `INSERT INTO f VALUES (${MOVES}, ${OBJECT})`);
    expect(await failureOf(move(around(MOVES), 'b', site.options({ 'cut-over': write })))).toEqual(
      naming('PGYARD_TABLE_UNMOVABLE', 'large object'),
    );
    await expectUndone();
  });

  test('in a reference table keeps a shard from being added', async () => {
    await site.close();
    site = await Site.create(cluster, {
      schema: 'CREATE TABLE logo (id int PRIMARY KEY, image oid)',
      tables: { logo: { reference: true } },
      rows: `INSERT INTO logo VALUES (1, ${OBJECT})`,
    });
    expect(await failureOf(site.add('b'))).toEqual(naming('PGYARD_TABLE_UNMOVABLE', 'public.logo', 'large object'));
    expect((await site.map()).version).toBe(1);
  });
});
