import { move, verify } from '@pgyard/rebalancer';
import { startCluster, waitFor } from '@pgyard/sandbox';

import { ALSO, failureOf, MOVES, ON_B, STAYS } from './library';
import { Site } from './site';

// Each tenant has the doc with its own number, that has the page with that number, and that has two lines.
const LAYOUT = {
  schema: `
    CREATE TABLE color (id int PRIMARY KEY);
    CREATE TABLE doc (id int PRIMARY KEY, org int, slug text UNIQUE);
    CREATE TABLE page (id int PRIMARY KEY, doc_id int NOT NULL REFERENCES doc ON DELETE CASCADE ON UPDATE CASCADE,
      color int REFERENCES color ON DELETE SET NULL, ink int REFERENCES color);
    CREATE TABLE line (page_id int NOT NULL REFERENCES page ON DELETE CASCADE, see int REFERENCES page, image oid);
    CREATE TABLE tag (doc_id int REFERENCES doc ON DELETE CASCADE, name text, PRIMARY KEY (doc_id, name));
    CREATE TABLE note (doc_id int REFERENCES doc DEFERRABLE INITIALLY DEFERRED)`,
  tables: {
    color: { reference: true },
    doc: { key: 'org', distribution: 'orgs', nulls: 'home' },
    page: { parent: 'doc' },
    line: { parent: 'page', via: 'page_id' },
    tag: { parent: 'doc' },
    note: { parent: 'doc' },
  },
  distributions: { orgs: { keyType: 'integer', list: { a: [STAYS, MOVES, ALSO], b: [ON_B] } } },
  shards: ['a', 'b'],
};

const ROWS = `INSERT INTO color VALUES (1), (2);
  INSERT INTO doc SELECT id, id FROM unnest(ARRAY[${[STAYS, MOVES, ALSO, ON_B]}]) id;
  INSERT INTO page SELECT id, id, 1 FROM doc; INSERT INTO line SELECT id FROM page, generate_series(1, 2)`;
const TENANT = { kind: 'entry', distribution: 'orgs', key: String(MOVES) } as const;

let cluster, site, pool;
beforeAll(async () => {
  cluster = await startCluster({ shards: { a: {}, b: {} }, settings: { wal_retrieve_retry_interval: '100ms' } });
});
afterEach(() => site?.close());
afterAll(() => cluster?.stop());

beforeEach(async () => {
  site = await Site.create(cluster, LAYOUT);
  pool = site.pool();
  await pool.query(ROWS);
});
const column = async (db, sql) => (await db.query({ text: sql, rowMode: 'array' })).rows.flat();
const sorted = (...ids) => ids.sort((a, b) => a - b);
const dryRun = () => move(TENANT, 'b', { ...site.options(), approve: () => false });
const unchecked = (shard, sql) =>
  site.on(
    shard,
    `BEGIN; SET LOCAL session_replication_role = replica; SET LOCAL pgyard.claims = outside; ${sql}; COMMIT`,
  );

/** Replaces the site by one without rows, whose table `doc` has these options too. */
async function startEmptyWith(options) {
  await site.close();
  const doc = { ...LAYOUT.tables.doc, ...options };
  site = await Site.create(cluster, { ...LAYOUT, tables: { ...LAYOUT.tables, doc } });
  pool = site.pool();
}

/** Moves a tenant to b. `copy` runs while b follows a, and `clean` once it does not, with all copies still there. */
async function moveWith({ copy = undefined, clean = undefined }) {
  await move(TENANT, 'b', site.options({ 'cut-over': copy, clean }));
  expect(await site.leftovers()).toEqual([]);
  await verify(site.options());
}

test("statements and cascades on the target reach its own rows, and none of the source's copies", async () => {
  await moveWith({
    async copy() {
      const b = site.plain('b');
      expect(await column(b, 'UPDATE line SET see = NULL RETURNING page_id')).toEqual([ON_B, ON_B]);
      const client = await b.connect();
      await client.query(`BEGIN; SET LOCAL pgyard.claims = outside`);
      // A cascade of another foreign key, as from a reference table, in a transaction that deletes a parent too.
      await client.query(`DELETE FROM doc WHERE id = ${ON_B}; DO $$ BEGIN
        CREATE TEMP TABLE fuse (id int); CREATE FUNCTION pg_temp.wipe() RETURNS trigger LANGUAGE plpgsql
          AS 'BEGIN DELETE FROM public.line; RETURN NULL; END';
        CREATE TRIGGER wipe AFTER INSERT ON fuse EXECUTE FUNCTION pg_temp.wipe(); INSERT INTO fuse VALUES (1); END $$`);
      const left = await column(client, 'SELECT DISTINCT page_id FROM line ORDER BY 1');
      await client.query('ROLLBACK');
      client.release();
      expect(left).toEqual(sorted(STAYS, MOVES, ALSO));
      await pool.query(`DELETE FROM doc WHERE org = ${ON_B}`);
      expect(await column(b, `SELECT 1 FROM line WHERE page_id = ${ON_B}`)).toEqual([]);
    },
  });
  expect(await column(site.plain('b'), 'SELECT page_id FROM line')).toEqual([MOVES, MOVES]);
  expect(await column(site.plain('a'), 'SELECT id FROM page ORDER BY 1')).toEqual(sorted(STAYS, ALSO));
});

test('no row can point at a copy, and a row without a key is not taken for one', async () => {
  await pool.query(`INSERT INTO doc VALUES (900, NULL, 'shared')`);
  const codeOf = async (shard, sql) => (await failureOf(site.on(shard, sql))).code;
  await moveWith({
    async copy() {
      expect(await codeOf('b', `INSERT INTO line VALUES (${STAYS})`)).toBe('23503');
      expect(await codeOf('b', `INSERT INTO line VALUES (${ON_B}, ${MOVES})`)).toBe('23503');
      // The row has a newer version by the time that it is checked.
      const touched = `CREATE FUNCTION pg_temp.touch() RETURNS trigger LANGUAGE plpgsql
          AS 'BEGIN UPDATE line SET image = 1 WHERE ctid = NEW.ctid; RETURN NULL; END';
        CREATE TRIGGER touch AFTER INSERT ON line FOR EACH ROW EXECUTE FUNCTION pg_temp.touch();
        INSERT INTO line VALUES (${STAYS})`;
      expect(await codeOf('b', touched)).toBe('23503');
    },
    async clean() {
      expect(await codeOf('a', `INSERT INTO line VALUES (${MOVES})`)).toBe('23503');
      const twice = pool.query(`INSERT INTO doc VALUES (901, ${STAYS}, 'shared')`);
      expect(await failureOf(twice)).toMatchObject({ code: '23505' });
    },
  });
  expect(await column(pool, `SELECT id FROM doc WHERE slug = 'shared'`)).toEqual([900]);
});

test('one statement gives several rows to a parent of which their shard has a copy', async () => {
  const give = async (from, to) =>
    expect((await pool.query(`UPDATE line SET page_id = ${to} WHERE page_id = ${from}`)).rowCount).toBe(2);
  await moveWith({ copy: () => give(ON_B, STAYS), clean: () => give(ALSO, MOVES) });
  expect(await column(site.plain('a'), 'SELECT page_id FROM line')).toEqual(Array(4).fill(STAYS));
  expect(await column(site.plain('b'), 'SELECT page_id FROM line')).toEqual(Array(4).fill(MOVES));
});

test('stale copies do not become the children of a new parent that has the same id', async () => {
  await moveWith({
    async clean() {
      // On the target they dangle. On the source they do once the parent's copy has made way.
      await pool.query(`DELETE FROM doc WHERE id IN (${STAYS}, ${ALSO}, ${MOVES})`);
      await pool.query(`INSERT INTO doc VALUES (${STAYS}, ${ON_B}), (${MOVES}, ${STAYS})`);
      await pool.query(`UPDATE doc SET id = ${ALSO} WHERE id = ${ON_B}`);
      await pool.query(`INSERT INTO page VALUES (${STAYS}, ${STAYS})`);
    },
  });
  expect(await column(pool, 'SELECT id FROM page ORDER BY 1')).toEqual(sorted(STAYS, ON_B));
  expect(await column(pool, 'SELECT page_id FROM line')).toEqual([ON_B, ON_B]);
});

test.each([{}, { assumeUnique: ['id', 'slug'] }])(
  'rows that change shards take the place of their stale copies (%j)',
  async (options) => {
    await startEmptyWith(options);
    await pool.query(`${ROWS}; INSERT INTO tag SELECT id, 'kept' FROM doc`);
    await moveWith({
      async clean() {
        await pool.query(`UPDATE doc SET org = ${ON_B} WHERE id = ${STAYS}`);
        await pool.query(`UPDATE doc SET org = ${STAYS} WHERE id = ${MOVES}`);
      },
    });
    expect(await column(site.plain('a'), 'SELECT doc_id FROM tag ORDER BY 1')).toEqual(sorted(MOVES, ALSO));
    expect(await column(site.plain('b'), 'SELECT doc_id FROM tag ORDER BY 1')).toEqual(sorted(STAYS, ON_B));
  },
);

test('stale copies make way from the moment of the cutover', async () => {
  // The lock keeps the mover from going on, with its subscription still there.
  const holder = await site.plain('a').connect();
  const write = async () => {
    const { version } = await site.map();
    const isCutOver = async () =>
      (await site.on('a', 'SELECT FROM pgyard.fence WHERE floor > $1', [version])).length > 0;
    await waitFor(isCutOver, 'the cutover', 60_000);
    return site.on(
      'b',
      `BEGIN; SET LOCAL pgyard.claims = outside; INSERT INTO doc VALUES (${STAYS}, ${ON_B}); ROLLBACK`,
    );
  };
  let outcome;
  await moveWith({
    async copy() {
      await holder.query('BEGIN; LOCK pgyard.map IN SHARE MODE');
      outcome = failureOf(write()).finally(() => holder.query('COMMIT'));
    },
  }).finally(() => holder.release());
  expect(await outcome).toEqual({ code: 'no error' });
});

test("a statement's own rows are not taken for stale copies while they dangle", async () => {
  const onB = (sql) => site.on('b', `BEGIN; SET LOCAL pgyard.claims = outside; ${sql}; COMMIT`);
  await pool.query(`INSERT INTO doc VALUES (902, ${ON_B}), (901, ${ON_B}); INSERT INTO tag VALUES (902, 'kept')`);
  await moveWith({
    async clean() {
      await onB(`WITH first AS (INSERT INTO tag VALUES (900, 'early') RETURNING doc_id)
        INSERT INTO doc SELECT doc_id, ${ON_B} FROM first`);
      await onB(`WITH gone AS (DELETE FROM doc WHERE id = 901 RETURNING id) INSERT INTO doc SELECT id, ${ON_B} FROM gone;
        INSERT INTO note VALUES (901)`);
      await onB(
        `WITH gone AS (DELETE FROM doc WHERE id = 901 RETURNING id) INSERT INTO doc SELECT id, ${ON_B} FROM gone`,
      );
    },
  });
  expect(await column(pool, 'SELECT name FROM tag ORDER BY 1')).toEqual(['early', 'kept']);
  expect(await column(pool, 'SELECT doc_id FROM note')).toEqual([901]);
});

test('during the copy rows may change parents, unless they would meet their own copies', async () => {
  await pool.query(`INSERT INTO tag VALUES (${STAYS}, 'leaves'), (${STAYS}, 'joins')`);
  await moveWith({
    async copy() {
      await pool.query(`UPDATE tag SET doc_id = ${ON_B} WHERE name = 'leaves'`);
      await pool.query(`UPDATE tag SET doc_id = ${MOVES} WHERE name = 'joins'`);
      await pool.query(`UPDATE doc SET org = ${MOVES} WHERE id = ${ALSO}`);
      const across = pool.query(`UPDATE doc SET org = ${ON_B} WHERE id = ${STAYS}`);
      expect(await failureOf(across)).toMatchObject({ code: 'PGYARD_MOVE_UNDER_WAY' });
      await pool.query(`UPDATE doc SET org = ${STAYS} WHERE id = ${ON_B}`);
    },
  });
  const b = site.plain('b');
  expect(await column(b, 'SELECT page_id FROM line ORDER BY 1')).toEqual(sorted(MOVES, MOVES, ALSO, ALSO));
  expect(await column(b, 'SELECT name FROM tag')).toEqual(['joins']);
  expect(await column(site.plain('a'), 'SELECT name FROM tag')).toEqual(['leaves']);
});

test('a parent whose id is not checked can neither meet copies of its children, nor overtake them', async () => {
  await startEmptyWith({ assumeUnique: ['id', 'slug'] });
  await pool.query(`INSERT INTO doc VALUES (900, ${STAYS}), (901, ${STAYS}); INSERT INTO note VALUES (901)`);
  const overtake = async () => {
    const meeting = pool.query(`UPDATE doc SET org = ${ON_B} WHERE id = 901`);
    expect(await failureOf(meeting)).toMatchObject({ code: '23505', message: expect.stringContaining('doc_pkey') });
    const [{ name }] = await site.on('a', 'SELECT pubname AS name FROM pg_publication');
    await site.on('b', `ALTER SUBSCRIPTION ${name} DISABLE`);
    const workers = 'SELECT FROM pg_stat_subscription WHERE pid IS NOT NULL';
    await waitFor(async () => (await site.on('b', workers)).length === 0, 'replication to stop');
    await pool.query('INSERT INTO note VALUES (900)');
    await pool.query(`UPDATE doc SET org = ${ON_B} WHERE id = 900`);
    await site.on('b', `ALTER SUBSCRIPTION ${name} ENABLE`);
  };
  const failure = await failureOf(move(TENANT, 'b', site.options({ 'cut-over': overtake })));
  expect([failure.code, await column(pool, 'TABLE note ORDER BY 1')]).toEqual([
    'PGYARD_REPLICATION_FAILED',
    [900, 901],
  ]);
});

test('a foreign key that places rows cannot be deferred while they move', async () => {
  await pool.query(`INSERT INTO note VALUES (${STAYS})`);
  const deferring = [
    `INSERT INTO note VALUES (900); INSERT INTO doc VALUES (900, ${STAYS})`,
    `DELETE FROM doc WHERE id = ${STAYS}; DELETE FROM note WHERE doc_id = ${STAYS}`,
  ];
  const run = (sql) => failureOf(site.on('a', `SET LOCAL pgyard.claims = outside; ${sql}`));
  await moveWith({
    async copy() {
      for (const sql of deferring)
        expect(await run(sql)).toMatchObject({ code: '55000', message: expect.stringContaining('note_doc_id_fkey') });
    },
  });
  for (const sql of deferring) expect(await run(sql)).toEqual({ code: 'no error' });
});

test('a cascade reaches every level while the triggers of a move are being dropped', async () => {
  const reader = await site.plain('b').connect();
  let deleted;
  // The mover comes to a stop at the table that is being read.
  const onProgress = async ({ step, waitingFor }) => {
    if (step !== 'clean' || deleted) return;
    if (!waitingFor) return void (await reader.query('BEGIN; LOCK line IN ACCESS SHARE MODE'));
    deleted = await pool.query(`DELETE FROM doc WHERE org = ${ON_B}`);
    await reader.query('COMMIT');
  };
  await move(TENANT, 'b', { ...site.options(), onProgress }).finally(() => reader.release());
  expect([deleted.rowCount, await column(site.plain('b'), 'SELECT page_id FROM line')]).toEqual([1, [MOVES, MOVES]]);
});

test('a move is undone when an ancestor takes a row into it that cannot go', async () => {
  const entering = site.options({ 'cut-over': () => pool.query(`UPDATE doc SET org = ${MOVES} WHERE id = ${ALSO}`) });
  await pool.query(`INSERT INTO line VALUES (${STAYS}, ${ALSO})`);
  expect(await failureOf(move(TENANT, 'b', entering))).toMatchObject({
    code: 'PGYARD_ROWS_PARTED',
    hint: expect.stringContaining('"crossing": ["line_see_fkey"]'),
  });
  expect(await failureOf(dryRun())).toMatchObject({ code: 'PGYARD_ROWS_PARTED' });

  await pool.query(`DELETE FROM line WHERE see IS NOT NULL; UPDATE doc SET org = id`);
  await site.on('a', `INSERT INTO line VALUES (${ALSO}, NULL, lo_from_bytea(0, 'content'))`);
  const again = site.options({ 'cut-over': () => pool.query(`UPDATE page SET doc_id = ${MOVES} WHERE id = ${ALSO}`) });
  expect(await failureOf(move(TENANT, 'b', again))).toMatchObject({ code: 'PGYARD_TABLE_UNMOVABLE' });
  expect([await column(site.plain('b'), 'SELECT id FROM page'), await site.leftovers()]).toEqual([[ON_B], []]);
});

test('a move is refused if rows dangle, or their copies would find a parent on the target', async () => {
  for (const shard of ['a', 'b']) {
    await unchecked(shard, `INSERT INTO tag VALUES (900, 'lost')`);
    expect(await failureOf(dryRun())).toMatchObject({ code: 'PGYARD_STRAY_ROWS' });
    expect((await failureOf(verify(site.options()))).message).toContain('"doc_id" = 900');
    await site.on(shard, 'DELETE FROM tag');
  }
  await unchecked('b', `INSERT INTO doc VALUES (${STAYS}, ${ON_B})`);
  expect(await failureOf(dryRun())).toMatchObject({ code: 'PGYARD_UNIQUE_CONFLICT' });
  await site.on('a', 'ALTER TABLE tag DROP CONSTRAINT tag_doc_id_fkey');
  expect(await failureOf(dryRun())).toMatchObject({ message: expect.stringContaining('has no foreign key') });
});

test('a reference row that only a copy points at cannot be deleted until the clean-up', async () => {
  await pool.query(`UPDATE page SET ink = 2 WHERE id = ${STAYS}`);
  await moveWith({
    async clean() {
      await pool.query(`UPDATE page SET ink = NULL`);
      expect(await failureOf(pool.query('DELETE FROM color WHERE id = 2'))).toMatchObject({ code: '23503' });
      await pool.query('DELETE FROM color WHERE id = 1');
    },
  });
  await pool.query('DELETE FROM color WHERE id = 2');
  expect(await column(pool, 'SELECT DISTINCT color FROM page')).toEqual([null]);
});

test('a large table gets an index on its parent for the length of the move', async () => {
  await site.on('a', `INSERT INTO line SELECT ${STAYS} FROM generate_series(1, 30000)`);
  const sql = `SELECT 1 FROM pg_indexes WHERE tablename = 'line' AND indexdef LIKE '%(page_id)'`;
  await moveWith({
    async copy() {
      for (const shard of ['a', 'b']) expect(await column(site.plain(shard), sql)).toEqual([1]);
    },
  });
});
