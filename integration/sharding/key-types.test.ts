import { KnexClient } from '@pgyard/knex';
import { canonicalKey, readMap, updateMap, type KeyType } from '@pgyard/shard-map';
import { keyTextSql, storedKeyOf, virtualShardOf } from '@pgyard/shard-map/internal';
import fc from 'fast-check';
import knex from 'knex';
import pg from 'pg';
import { copyIn, copyOut } from '../support/copy-streams';
import { outcomeOf, useTwins } from '../support/twins';

const COLUMNS = {
  day: 'date DEFAULT current_date',
  stamp: 'timestamp DEFAULT localtimestamp',
  instant: 'timestamptz DEFAULT now()',
  coarse: 'whole_second',
  year: 'timestamptz',
  mail: 'citext',
  login: 'address',
  word: 'text',
};
const TABLES = Object.keys(COLUMNS);
const LATER = ['later', 'later_child'];

const twins = useTwins(
  `CREATE EXTENSION citext; CREATE DOMAIN address AS citext; CREATE DOMAIN whole_second AS timestamptz(0) DEFAULT now();
   ${TABLES.map((name) => `CREATE TABLE ${name} (k ${COLUMNS[name]}, n int, made timestamptz DEFAULT now(), UNIQUE (k, n))`).join(';')};
   CREATE VIEW pair AS SELECT m.k, l.n FROM mail m JOIN login l ON l.k = m.k WHERE m.k = 'ANN'`,
  [...TABLES, ...LATER].map((name) => ({
    schema: 'public',
    name,
    placement: { kind: 'sharded', key: 'k', distribution: name === 'year' ? 'years' : 'hash' },
  })),
  {
    onOneServer: true,
    icuLocale: 'en-US',
    distributions: [
      {
        kind: 'range',
        name: 'years',
        keyType: 'timestamptz',
        ranges: [
          { to: '2024-01-01 00:00Z', shard: 'a' },
          { from: '2024-01-01 00:00Z', to: '2025-01-01 00:00Z', shard: 'b' },
          { from: '2025-01-01 00:00Z', shard: 'c' },
        ],
      },
    ],
  },
);

const SESSIONS = [
  `SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'`,
  `SET TimeZone = 'Asia/Kolkata'; SET DateStyle = 'SQL, DMY'`,
  `SET TimeZone = 'America/St_Johns'; SET DateStyle = 'German, YMD'`,
];
const TIMES = [
  ...['2023-12-31 22:00', '2024-01-01', '2024-01-01 02:00:00+05:30', '2024-06-30T23:59:59.5Z', '2024-12-31 23:00'],
  ...['1999-12-31 23:59:59.5+00', '2025-03-04 05:06:07.1234567+00', 'Jan 8 2025', '0044-03-15 12:00+00 BC', 'epoch'],
  ...['infinity', '-infinity', '12345-06-07 08:09+10', '1800-01-01 00:00'],
];
const NAMES = ['Ann', 'ANN', 'bob', 'José', 'JOSÉ', 'ÉMILE', 'Åsa', 'ΟΔΟΣ', 'İpek', 'ILIK', 'ılık', '東京', 'Ünal', ''];
const valuesOf = (table: string) => (['mail', 'login', 'word'].includes(table) ? NAMES : TIMES);
const quoted = pg.escapeLiteral;

/** Runs the same on the cluster and on one server, each in a session with these settings. */
async function inBoth(
  settings: string,
  work: (both: Both, ours: pg.PoolClient, theirs: pg.PoolClient) => Promise<void>,
) {
  const clients = [await twins.pool().connect(), await twins.plain.connect()] as const;
  const both: Both = async (step, values) => {
    const run = (db: pg.PoolClient) => (typeof step === 'string' ? outcomeOf(db, step, values) : step(db));
    const [ours, theirs] = await Promise.all(clients.map(run));
    expect({ step, values, outcome: ours }).toEqual({ step, values, outcome: theirs });
    return theirs;
  };
  try {
    await Promise.all(clients.map((client) => client.query(settings)));
    await work(both, ...clients);
  } finally {
    for (const client of clients) client.release(true);
  }
}
type Both = (step: string | ((db: pg.PoolClient) => Promise<unknown>), values?: unknown[]) => Promise<unknown>;

const empty = () => Promise.all([twins.onEachShard(`TRUNCATE ${TABLES}`), twins.plain.query(`TRUNCATE ${TABLES}`)]);
const contents = (table: string) => `SELECT k::text, n FROM ${table} ORDER BY n, k::text COLLATE "C"`;
const fill = (table: string) =>
  `INSERT INTO ${table} (k, n) VALUES ${valuesOf(table).map((value, n) => `(${quoted(value)}, ${n})`)}`;
beforeEach(empty);

describe('the router and a server agree', () => {
  const padded = (min: number, max: number, width = 2) =>
    fc.integer({ min, max }).map((number) => String(number).padStart(width, '0'));
  const joined = (...parts: (string | fc.Arbitrary<string>)[]) =>
    fc.tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part))).map((all) => all.join(''));
  const maybe = (part: fc.Arbitrary<string>) => fc.option(part, { nil: '' });
  const sign = fc.constantFrom('+', '-', ' +');
  const time = joined(
    fc.oneof(padded(0, 40, 4), padded(1800, 2100, 4), padded(1, 300_000, 4)),
    ...['-', padded(1, 12), '-', padded(1, 31)],
    maybe(
      joined(
        ...[fc.constantFrom(' ', 'T'), padded(0, 24), ':', padded(0, 59)],
        maybe(joined(':', padded(0, 60), maybe(joined('.', padded(0, 9_999_999, 1))))),
        maybe(
          fc.oneof(
            fc.constantFrom('Z', ' Z'),
            joined(sign, padded(0, 16), maybe(padded(0, 59))),
            joined(sign, padded(0, 15), ':', padded(0, 59), maybe(joined(':', padded(0, 59)))),
          ),
        ),
      ),
    ),
    fc.constantFrom('', '', ' BC', ' AD'),
  );

  async function expectAgreement(db: Pick<pg.Pool, 'query'>, type: KeyType, texts: string[]) {
    const readable = texts.filter((text) => canonicalKey(type, text) !== undefined);
    expect(readable.length).toBeGreaterThan(texts.length / 10);
    const { rows } = await db.query(
      `SELECT ${keyTextSql(type, 'k')} AS text, ${twins.map.virtualShardSql(type, 'k')}::int AS shard FROM unnest($1::${type}[]) k`,
      [readable],
    );
    const differing = rows.flatMap(({ text, shard }, at) => {
      const key = canonicalKey(type, readable[at]);
      return storedKeyOf(type, text) === key && shard === virtualShardOf(type, key, 1024) ? [] : [[readable[at], text]];
    });
    expect(differing).toEqual([]);
  }

  test.each(SESSIONS)('on every time that the router reads, after %s', (settings) =>
    inBoth(settings, async (_both, _ours, plain) => {
      const texts = [...TIMES, '5874897-12-31', '4714-11-24 BC', ...fc.sample(time, { seed: 17, numRuns: 1500 })];
      for (const type of ['date', 'timestamp', 'timestamptz'] as const) await expectAgreement(plain, type, texts);
    }),
  );

  test.each(['tr', 'lt', 'el'])('on every citext that the router reads, under the locale %s', async (locale) => {
    await twins.plain.query(`CREATE DATABASE ${locale} TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE '${locale}'`);
    const db = new pg.Client({ ...twins.cluster.node('a').options, database: locale });
    await db.connect();
    try {
      await db.query('CREATE EXTENSION citext');
      const unit = fc.constantFrom(...'AIJKijkıİσςΣßẞéÉ\u0301\u0307\u0328\u212a');
      const characters = Array.from({ length: 0x2e00 }, (_, code) => String.fromCodePoint(code + 1));
      await expectAgreement(db, 'citext', [
        ...characters,
        ...fc.sample(fc.string({ unit }), { seed: 17, numRuns: 1000 }),
      ]);
    } finally {
      await db.end();
    }
  });
});

describe.each(SESSIONS.slice(0, 2))('after %s', (settings) => {
  test('rows are found by any spelling of their key', () =>
    inBoth(settings, async (both) => {
      for (const table of TABLES.filter((name) => name !== 'word')) {
        expect(await both(fill(table))).toMatchObject({ command: 'INSERT' });
        for (const value of valuesOf(table)) await both(`SELECT n FROM ${table} WHERE k = $1 ORDER BY n`, [value]);
        await both(`SELECT n FROM ${table} WHERE k = ANY ($1) ORDER BY n`, [valuesOf(table).slice(2, 4)]);
        await both(`SELECT count(*), min(n) FROM ${table} GROUP BY k ORDER BY 2`);
      }
    }));

  test('comparisons that convert give the answer of one server', () =>
    inBoth(settings, async (both) => {
      for (const table of TABLES) await both(fill(table));
      const joins = [
        'day stamp',
        'day instant',
        'stamp instant',
        'instant coarse',
        'instant year',
        'mail login',
        'mail word',
      ];
      for (const [left, right] of joins.map((pair) => pair.split(' '))) {
        await both(`SELECT l.n, r.n AS m FROM ${left} l JOIN ${right} r USING (k) ORDER BY 1, 2`);
        await both(`SELECT l.n, r.n AS m FROM ${left} l JOIN ${right} r ON l.k = r.k WHERE l.n < 6 ORDER BY 1, 2`);
      }
      await both(
        `SELECT a.n, b.n AS m FROM mail a JOIN login b ON a.k = b.k JOIN word w ON w.n = a.n WHERE a.k = 'Ann'::text ORDER BY 1, 2`,
      );
      for (const value of TIMES.slice(0, 5)) {
        await both(`SELECT n FROM stamp WHERE $1::date IS NOT NULL AND k = $1 ORDER BY n`, [
          `${value.slice(0, 10)} 10:00`,
        ]);
        await both(`SELECT n FROM stamp WHERE k = $1::timestamptz ORDER BY n`, [value]);
        await both(`SELECT n FROM instant WHERE k = $1::timestamp ORDER BY n`, [value]);
        await both(`SELECT n FROM coarse WHERE k = $1::timestamptz(0) ORDER BY n`, [value]);
        await both(`SELECT n FROM year WHERE k >= $1 AND k > '0044-01-01 00:00Z BC' ORDER BY n`, [value]);
        await both(`SELECT n FROM year WHERE k < $1::date ORDER BY n`, [value]);
      }
      await both('SELECT n FROM pair ORDER BY n');
      for (const condition of [`a.k = 'Ann'`, `a.k = 'Ann'::text`, 'a.n = 0']) {
        await both(
          `SELECT a.n, b.n AS m FROM word w, mail a, login b WHERE a.k = b.k AND w.n = a.n AND ${condition} ORDER BY 1, 2`,
        );
      }
      for (const value of ['ann', 'ANN', 'JOSÉ']) {
        await both(`SELECT n FROM mail WHERE k = $1::text ORDER BY n`, [value]);
        await both(`SELECT n FROM word WHERE k = $1::citext::text ORDER BY n`, [value]);
      }
    }));

  test('INSERT … SELECT, upserts and key changes place rows, in a transaction', () =>
    inBoth(`${settings}; BEGIN`, async (both) => {
      for (const table of ['day', 'stamp', 'instant', 'word']) await both(fill(table));
      for (const [to, from] of [
        ['coarse', 'instant'],
        ['year', 'stamp'],
        ['instant', 'day'],
        ['day', 'year'],
        ['mail', 'word'],
        ['login', 'mail'],
      ]) {
        expect(await both(`INSERT INTO ${to} (k, n) SELECT k, n + 100 FROM ${from}`)).toMatchObject({
          command: 'INSERT',
        });
      }
      await both(`INSERT INTO mail VALUES ('josÉ', 104), ('aNN', 100) ON CONFLICT (k, n) DO UPDATE SET n = -mail.n`);
      await both(`INSERT INTO year VALUES ($1, 200), ($2, 201), ('2025-06-01', 202) RETURNING k::text, n`, [
        new Date(0),
        new Date(2024, 5),
      ]);
      await both(`WITH w AS (INSERT INTO login VALUES ('ÅSA', 200), ('Øre', 201) RETURNING n) SELECT sum(n) FROM w`);
      await both(
        `MERGE INTO login l USING mail m ON l.k = m.k AND l.n = m.n + 100 WHEN MATCHED THEN UPDATE SET made = NULL`,
      );
      await both(`PREPARE put (date) AS INSERT INTO instant VALUES ($1, 300)`);
      await both(`EXECUTE put ('2024-03-04')`);
      await both(`UPDATE login SET k = k || 'É' WHERE n < 108`);
      await both(`UPDATE stamp SET k = k + interval '1 day'`);
      await both(`UPDATE coarse SET k = $1 WHERE n < 104`, ['2020-02-02 02:02:02.5Z']);
      await both(`UPDATE instant SET k = '2020-02-02' WHERE n < 4`);
      for (const table of TABLES) expect(await both(contents(table))).toMatchObject({ command: 'SELECT' });
    }));

  test('COPY places rows in each format', () =>
    inBoth(settings, async (both, _ours, plain) => {
      for (const table of ['day', 'stamp', 'coarse', 'year', 'login']) {
        const lines = (separator: string) => valuesOf(table).map((value, n) => `${value || 'x'}${separator}${n}\n`);
        await both((db) => copyIn(db, `COPY ${table} (k, n) FROM STDIN`, lines('\t').join(''), 150));
        await both(`UPDATE ${table} SET n = n + 100`);
        await both((db) => copyIn(db, `COPY ${table} (k, n) FROM STDIN (FORMAT csv)`, lines(',').join('')));
        const source =
          table === 'coarse'
            ? `unnest('{${TIMES.map((time) => `"${time}"`)}}'::timestamptz[]) WITH ORDINALITY u(k, n)`
            : table;
        const { data } = await copyOut(
          plain,
          `COPY (SELECT k, n::int + 1000 FROM ${source}) TO STDOUT (FORMAT binary)`,
        );
        await both((db) => copyIn(db, `COPY ${table} (k, n) FROM STDIN (FORMAT binary)`, data));
        await both(contents(table));
      }
      for (const sql of ['COPY day (k) FROM STDIN', 'COPY day (k) FROM STDIN (ON_ERROR ignore)'])
        await both((db) => copyIn(db, sql, 'Jan 8 2025\nunknown\n').catch(({ code }) => code));
    }));

  test("a key that defaults to the present is the transaction's time", () =>
    inBoth(settings, async (_both, ours, plain) => {
      const { data } = await copyOut(plain, 'COPY (SELECT 4) TO STDOUT (FORMAT binary)');
      for (const [table, type] of Object.entries({
        day: 'date',
        stamp: 'timestamp',
        instant: 'timestamptz',
        coarse: 'timestamptz(0)',
      })) {
        await ours.query(`INSERT INTO ${table} (n) VALUES (1)`);
        await ours.query(`INSERT INTO ${table} (k, n) VALUES (now(), 2), (DEFAULT, 5), ('now', 6)`);
        await ours.query(`INSERT INTO ${table} (n) SELECT 7`);
        await copyIn(ours, `COPY ${table} (n) FROM STDIN`, '3\n');
        await copyIn(ours, `COPY ${table} (n) FROM STDIN (FORMAT binary)`, data);
        const { rows } = await ours.query(
          `SELECT array_agg(n ORDER BY n) AS same FROM ${table} WHERE k = made::${type}`,
        );
        expect({ table, rows }).toEqual({ table, rows: [{ same: [1, 2, 3, 4, 5, 6, 7] }] });
      }
    }));
});

test('asks only the shards that a key needs', async () => {
  const pool = twins.pool();
  const count = async (text: string, ...values: unknown[]) => (await pool.explain(text, values)).shards.length;
  expect(await count('SELECT * FROM instant WHERE k = $1', new Date())).toBe(1);
  expect(await count(`SELECT * FROM stamp WHERE k = date '2024-01-01'`)).toBe(1);
  expect(await count(`SELECT * FROM mail JOIN login USING (k) WHERE k IN ('José', 'JOSé'::citext)`)).toBe(1);
  expect(await count('SELECT * FROM year WHERE k >= $1 AND k < $2', '2024-01-01 00:00Z', '2025-01-01 00:00Z')).toBe(1);
  expect(await count('TABLE pair')).toBe(1);
  expect(await count(`SELECT * FROM instant WHERE k = '2024-01-01'`)).toBe(3);
  expect(await count(`SELECT * FROM mail WHERE k = 'JOSÉ'`)).toBe(3);
});

test('a route takes a Date, and refuses a key that only a server can read', async () => {
  const pool = twins.pool();
  const key = new Date('2024-05-06T07:08:09.123Z');
  await pool.query('INSERT INTO year VALUES ($1, 1), ($2, 2)', [key, new Date(0)]);
  expect((await pool.query({ text: 'SELECT n FROM year', route: { key } })).rows).toEqual([{ n: 1 }]);
  for (const [text, key] of [
    ['TABLE mail', 'É'],
    ['SELECT FROM word, mail', 'É'],
    ['SELECT FROM word, year', '2024-01-01'],
  ]) {
    await expect(pool.query({ text, route: { key } })).rejects.toMatchObject({ code: 'PGYARD_ROUTE_INVALID' });
  }
});

test('COPY refuses a key that is relative to the present', () =>
  inBoth(SESSIONS[0], async (_both, ours) => {
    await expect(copyIn(ours, 'COPY day (k) FROM STDIN', 'today\n')).rejects.toThrow('relative to the present');
  }));

test('Knex takes a Date as a value and as a shard key', async () => {
  const db = knex({ client: KnexClient, connection: { ...twins.cluster.node('a').options, sharding: true } });
  const k = new Date(2024, 1, 29);
  try {
    await db('day').insert([
      { k, n: 1 },
      { k: new Date(2024, 2, 1), n: 2 },
    ]);
    expect(await db('day').select('k', 'n').where({ k })).toEqual([{ k, n: 1 }]);
    expect(await db('day').select('k').where({ n: 1 }).shardKey(k)).toEqual([{ k }]);
  } finally {
    await db.destroy();
  }
});

test('only the owner accepts a row that is written to it directly', async () => {
  for (const [table, value] of [
    ['login', 'ÉMILE'],
    ['day', 'infinity'],
    ['stamp', 'epoch'],
    ['coarse', 'epoch'],
  ]) {
    const writes = twins.cluster.shards.map(({ primary }) => primary.query(`INSERT INTO ${table} VALUES ('${value}')`));
    expect((await Promise.allSettled(writes)).filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
  }
});

test.each([
  ['text', NAMES.slice(0, 3)],
  ['citext', NAMES.slice(3, 11)],
  ['timestamptz', TIMES.slice(6)],
])('a unique constraint holds across shards of a table with a %s key', (type, keys) =>
  inBoth(SESSIONS[1], async (both) => {
    await both(`CREATE TABLE later (k ${type}, code int UNIQUE, seen int)`);
    for (const [code, key] of keys.entries()) await both('INSERT INTO later VALUES ($1, $2)', [key, code]);
    for (const code of keys.keys()) {
      expect(await both('INSERT INTO later VALUES ($1, $2)', [keys[0], code])).toMatchObject({ code: '23505' });
      await both('INSERT INTO later VALUES ($1, $2) ON CONFLICT (code) DO UPDATE SET seen = 1 RETURNING k::text', [
        keys[1],
        code,
      ]);
    }
    await both('SELECT k::text, seen FROM later ORDER BY code');
    await both('DROP TABLE later');
  }),
);

test('DDL keeps rows on their owners, and needs catalog format 2', async () => {
  const pool = twins.pool();
  await pool.query('CREATE TABLE later (k text PRIMARY KEY)');
  await pool.query(`INSERT INTO later SELECT 'name' || n FROM generate_series(1, 20) n`);
  await pool.query('ALTER TABLE later ALTER k TYPE citext');
  expect((await pool.query(`SELECT k FROM later WHERE k = 'NAME7'`)).rows).toEqual([{ k: 'name7' }]);
  await pool.query('UPDATE later SET k = upper(k)');
  await expect(pool.query('ALTER TABLE later ALTER k TYPE text')).rejects.toThrow('would not own them');
  await pool.query('DROP TABLE later; CREATE TABLE later (k timestamp PRIMARY KEY)');
  // Equal values of two key types have different owners, so this key crosses shards.
  await pool.query('CREATE TABLE later_child (k date REFERENCES later ON DELETE CASCADE)');
  const days = `SELECT date '2020-01-01' + n FROM generate_series(1, 12) n`;
  await pool.query(`INSERT INTO later ${days}; INSERT INTO later_child ${days}`);
  await expect(pool.query(`INSERT INTO later_child VALUES ('2021-01-01')`)).rejects.toMatchObject({ code: '23503' });
  await pool.query(`DELETE FROM later WHERE k > '2020-01-02'`);
  expect((await pool.query('SELECT k::text FROM later_child')).rows).toEqual([{ k: '2020-01-02' }]);
  await pool.query('DROP TABLE later_child');

  const home = twins.cluster.node('a');
  await updateMap(home, (await readMap(home)).next({ format: 1 }));
  await expect(twins.pool().query('CREATE TABLE later_child (k date)')).rejects.toMatchObject({
    code: 'PGYARD_KEY_TYPE',
    hint: expect.stringContaining('pgyard upgrade'),
  });
});
