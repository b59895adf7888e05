import { waitFor } from '@pgyard/sandbox';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { Random } from '../scatter/random';
import { copyIn, copyOut } from '../support/copy-streams';
import { useTwins } from '../support/twins';
import { reference, sharded, tenantOn, useYard, withClient } from '../support/yard';

const schema = `
  create table o (id int, tenant int, name text, loud text generated always as (upper(name)) stored, primary key (tenant, id));
  create table tag (note text, k varchar(6), n int default 7);
  create table word (k text);
  create table ticket (id serial primary key, tenant int not null, note text);
  create table account (id bigint generated always as identity primary key, name text);
  create table doc (id uuid primary key default gen_random_uuid(), title text);
  create table mine (tenant int default current_setting('app.tenant')::int, n int);
  create table late (tenant int, n int, unique (tenant, n) deferrable initially deferred);
  create table plan (id serial primary key, name text, parent int references plan, at timestamptz default clock_timestamp());
  create view big as select * from o where id > 5;`;
const keys = {
  o: 'tenant',
  tag: 'k',
  word: 'k',
  ticket: 'tenant',
  account: 'id',
  doc: 'id',
  mine: 'tenant',
  late: 'tenant',
};
const TABLES = [...Object.keys(keys), 'plan'];

const lines = (count: number, line: (n: number) => string) =>
  Array.from({ length: count }, (_, n) => line(n + 1)).join('');
const failureOf = ({ code, message, where }) => ({ code, message, line: /line \d+/.exec(where)?.[0] });
const ENDLESS = `select repeat('x', 200), generate_series(1, 1e10::int8)`;

describe('over shards', () => {
  const twins = useTwins(schema, [...Object.entries(keys).map(([name, key]) => sharded(name, key)), reference('plan')]);
  const empty = async () => {
    const sql = `truncate ${TABLES} restart identity`;
    await Promise.all([twins.plain.query(sql), twins.onEachShard(sql)]);
  };
  beforeEach(empty);

  const onBoth = async <T>(work: (client: pg.PoolClient) => Promise<T>, pool = twins.pool()) => {
    const attempt = (db) => withClient(db, work).catch(failureOf);
    const [ours, theirs] = await Promise.all([attempt(pool), attempt(twins.plain)]);
    expect(ours).toEqual(theirs);
    return theirs;
  };
  // The shards' guards have checked that each row is on its owner.
  const expectSame = async (table: string, columns = 't') => {
    const sql = `select row(${columns})::text from ${table} t`;
    const texts = (rows) => rows.map(({ row }) => row).sort();
    expect(texts((await twins.onEachShard(sql)).flat())).toEqual(texts((await twins.plain.query(sql)).rows));
  };
  const countOf = async (table: string) => (await twins.onEachShard(`select from ${table}`)).flat().length;
  const expectIdle = () =>
    waitFor(async () => {
      const busy = await twins.onEachShard(`select from pg_stat_activity where pid <> pg_backend_pid()
        and backend_type = 'client backend' and state <> 'idle' and query ~* 'copy|repeat'`);
      return busy.flat().length === 0;
    }, 'every connection to be idle');

  test.each<[string, string, string | Buffer]>([
    ['text', 'o from stdin', lines(40, (n) => `${n}\t${n % 9}\tn\\t${n}\n`)],
    ['no last line break', 'o from stdin', '1\t1\ta\n2\t2\tb\n3\t3\t\\N'],
    ['nothing', 'o from stdin (format csv, header)', ''],
    ['odd integers', 'o from stdin', '1\t -5 \ta\n2\t+7\tb\n3\t\\061\\x32\tc\n4\t00000000000000000003\td\n'],
    ['newer integers', 'o from stdin', '1\t0x1F\ta\n2\t1_000\tb\n3\t-0b11\tc\n4\t0o17\td\n'],
    ['escapes', 'tag from stdin', lines(9, (n) => `a\\\tb\\\n\t${n}\\t\\\\\\303\\xa9\\q\t1\n`)],
    ['spaces past a varchar', 'tag (k) from stdin', lines(9, (n) => `${n}         \n`)],
    ['CRLF', 'tag (note, k) from stdin', lines(9, (n) => `x\té${n}\r\n`)],
    ['CR', 'tag (note, k) from stdin csv', lines(9, (n) => `"x\r\n",k${n}\r`)],
    ['the end marker', 'word from stdin', 'a\nb\nc\n\\.\nd\ne\n'],
    ['an end marker after data', 'word from stdin', 'a\nb\nc\\.\nd\ne\n'],
    ['the end marker in CSV', 'word from stdin csv', 'a\n"\\."\nb\n\\.\nd\ne\n'],
    ['quotes', 'tag from stdin (format csv)', lines(9, (n) => `"a,\n""",${n}"""é,"x,1\n`)],
    [
      'the old syntax',
      `tag (k, note) from stdin with delimiter as ';' null as 'nil' csv header quote as '''' escape as '!'`,
      `'k\n';note\n${lines(9, (n) => `'${n}!'!!!;';nil\n`)}'nil';x\n`,
    ],
    ['FORCE_NOT_NULL', 'tag (k, n) from stdin (format csv, force_not_null (k), force_null (n))', ',""\na,1\n"",\n'],
    ['HEADER MATCH', 'ticket (tenant, note) from stdin (format csv, header match)', 'tenant,note\n1,a\n2,b\n3,c\n'],
    ['a header that does not match', 'o from stdin (header match)', 'id\tx\tname\n1\t1\ta\n'],
    ['DEFAULT', `ticket from stdin (default '?')`, lines(9, (n) => `${n % 3 ? '?' : -n}\t${n}\t?\n`)],
    ['DEFAULT for the key', `account (name, id) from stdin (format csv, default 'D')`, 'a,D\n"D",D\nD,50\nb,D\n'],
    ['a serial key', 'account (name) from stdin', lines(30, (n) => `n${n}\n`)],
    ['an id that looks like NULL', `ticket (tenant) from stdin (null '2')`, '1\n3\n4\n'],
    ['WHERE', 'o from stdin where id % 2 = 0', `1\t\\N\tx\n${lines(9, (n) => `${n}\t${n}\tx\n`)}`],
    ['ON_ERROR', 'o from stdin (on_error ignore)', '1\tx\ta\n2\t2\tb\nx\t3\tc\nx\t\\N\td\n5\t5\te\n'],
    ['REJECT_LIMIT', 'o from stdin (on_error ignore, reject_limit 9)', lines(9, (n) => `x\t${n}\ta\n`)],
    [
      'LATIN1',
      `word from stdin (encoding 'latin-1')`,
      Buffer.from(
        lines(9, (n) => `é${n}\n`),
        'latin1',
      ),
    ],
    [
      'WIN1251',
      `word from stdin (encoding 'win1251')`,
      Buffer.from(
        lines(9, (n) => `\xe6\x88${n}\n`),
        'latin1',
      ),
    ],
    ['a bad value', 'o from stdin (header)', `h\n${lines(40, (n) => `${n === 33 ? 'x' : n}\t${n}\ta\n`)}`],
    ['a bad key', 'o from stdin', lines(40, (n) => `${n}\t${n === 17 ? '1.5' : n}\ta\n`)],
    ['a short line', 'o from stdin', '1\t1\ta\n2\t2\ta\n3\n'],
    ['a duplicate', 'o from stdin csv', `${lines(20, (n) => `${n},${n},"a\nb\nc"\n`)}7,7,x\n`],
    ['an open quote', 'o from stdin csv', '1,1,a\n2,2,a\n3,3,"a'],
    ['mixed line breaks', 'o from stdin', '1\t1\ta\n2\t2\ta\r\n'],
    ['mixed line breaks in CSV', 'o from stdin csv', '1,1,a\r\n2,2,a\n'],
    ['invalid UTF-8', 'word from stdin', Buffer.from('a\nb\nc\xff\n', 'latin1')],
    ['a wrong option', `o from stdin (delimiter 'ab')`, '1\n'],
    ['a generated column', 'o (tenant, loud) from stdin', '1\tx\n'],
    ['a view', 'big from stdin', '1\n'],
    ['text that is not binary', 'o from stdin (format binary)', lines(9, (n) => `${n}\t${n}\ta\n`)],
  ])('COPY FROM does what one server does with %s', async (_, sql, data) => {
    for (const size of [Infinity, 1]) {
      await empty();
      await onBoth((client) => copyIn(client, `copy ${sql}`, data, size));
      await expectSame(sql.split(' ')[0].replace('big', 'o'));
    }
  });

  test('random bytes are split as the server reads them', async () => {
    const random = new Random(7);
    const pool = twins.pool();
    let stored = 0;
    for (let round = 0; round < Number(process.env.PGYARD_CASES ?? 60); round++) {
      const [options, bits] = random.pick<[string, string[]]>([
        [`(delimiter ',', null 'nil')`, ['\\,', '\\\\', '\\\n', '\\n', '\\41', '\\x4', '"']],
        [`(format csv, null 'nil')`, ['""', '","', '"\n"', '"\r"', '""""', '\\']],
        [`(format csv, null 'nil', escape '\\')`, ['"\\""', '"\\\\"', '"\\a,"', '"\n"', '\\']],
      ]);
      const field = () => random.several(0, 2, () => random.pick([...bits, 'a', 'b', 'é', ' '])).join('');
      const lineBreak = random.pick(['\n', '\r\n', '\r']);
      const rows = random.several(1, 12, () => `${field()},${field()}${lineBreak}`);
      if (random.chance(0.3)) rows.push(random.pick([',,', '"', 'a', ',toolong', '\r\r\n', '\\']));
      const size = random.between(1, 30);
      const outcome = await onBoth(
        (client) => copyIn(client, `copy tag (note, k) from stdin ${options}`, rows.join(''), size),
        pool,
      );
      if (typeof outcome === 'number') stored += outcome;
    }
    await expectSame('tag');
    expect(stored).toBeGreaterThan(100);
  });

  test('binary data is split, with drawn defaults too', async () => {
    const load = async (target: string, query: string) => {
      const { data } = await withClient(twins.plain as never, (client) =>
        copyOut(client, `copy (${query}) to stdout binary`),
      );
      expect(await onBoth((client) => copyIn(client, `copy ${target} from stdin binary`, data, 7))).toBe(20);
    };
    const from = 'from generate_series(1, 20) g';
    await load('o', `select g, -g, nullif(g, 3)::text ${from}`);
    await load('word', `select 'é' || g ${from}`);
    await load('account (name)', `select g::text ${from}`);
    await load('account', `select g * -1e17::int8, 'x'::text ${from}`);
    await load('doc', `select md5(g::text)::uuid, 'x'::text ${from}`);
    await load('doc (title)', `select g::text ${from}`);
    for (const table of ['o', 'word', 'account']) await expectSame(table);
    await expectSame('doc', 'title');
  });

  test("defaults see the client's settings and its uncommitted schema", async () => {
    await onBoth(async (client) => {
      await client.query(`begin; set local app.tenant = 5; alter sequence ticket_id_seq restart 1`);
      await copyIn(client, 'copy mine (n) from stdin (header match)', 'n\n1\n2\n');
      await copyIn(
        client,
        'copy ticket (tenant) from stdin',
        lines(30, (n) => `${n}\n`),
      );
      await copyIn(
        client,
        `copy doc (title) from stdin (delimiter '-')`,
        lines(30, (n) => `${n}\n`),
      );
      await client.query('commit');
    });
    await expectSame('mine');
    await expectSame('ticket');
    await expectSame('doc', 'title');
  });

  test('a load of many batches names the line of its error, and leaves nothing', async () => {
    const data = lines(60_000, (n) => `${n === 59_000 ? 5 : n},${n === 59_000 ? 5 : n},some words to fill the line\n`);
    expect(await onBoth((client) => copyIn(client, 'copy o from stdin csv', data, 50_000))).toMatchObject({
      line: 'line 59000',
    });
    expect(await countOf('o')).toBe(0);
  });

  test.each([
    ['o from stdin', '1\t1\ta\n2\t\\N\tb\n', { code: 'PGYARD_KEY_MISSING', where: 'COPY o, line 2' }],
    ['word from stdin (format csv, force_null (k))', 'a\n""\n', { code: 'PGYARD_KEY_MISSING' }],
    ['o (id) from stdin', '1\n', { code: 'PGYARD_KEY_MISSING' }],
    [`word from stdin (encoding 'sjis')`, 'a\n', { code: 'PGYARD_UNSUPPORTED' }],
    [`word from '/nowhere'`, '', { code: 'PGYARD_UNSUPPORTED' }],
    [`plan from program 'true'`, '', { code: 'PGYARD_UNSUPPORTED' }],
    ['word to stdout', '', { code: 'PGYARD_UNSUPPORTED' }],
  ])('COPY %s is refused', async (sql, data, error) => {
    await withClient(twins.pool(), async (client) => {
      await expect(copyIn(client, `copy ${sql}`, data)).rejects.toMatchObject(error);
      expect((await client.query('select from o union all select from word')).rowCount).toBe(0);
    });
  });

  test('a row without an end is refused at the limit', async () => {
    function* endless() {
      yield '1,1,a\n2,2,"';
      for (const chunk = Buffer.alloc(1 << 20, 'x'); ;) yield chunk;
    }
    await withClient(twins.pool(), (client) =>
      expect(pipeline(Readable.from(endless()), client.query(copyFrom('copy o from stdin csv')))).rejects.toMatchObject(
        {
          code: 'PGYARD_COPY_TOO_LARGE',
          where: 'COPY o, line 2',
        },
      ),
    );
  });

  test('the stream fails if the commit does', async () => {
    const data = `${lines(20, (n) => `${n}\t1\n`)}20\t1\n`;
    expect(await onBoth((client) => copyIn(client, 'copy late from stdin', data))).toMatchObject({ code: '23505' });
    expect(await countOf('late')).toBe(0);
  });

  test("a COPY belongs to the client's transaction", async () => {
    await onBoth(async (client) => {
      await client.query('begin');
      await copyIn(
        client,
        'copy word from stdin',
        lines(9, (n) => `${n}\n`),
      );
      await client.query('savepoint s');
      await copyIn(
        client,
        'copy o from stdin',
        lines(9, (n) => `${n}\t${n}\t${n < 9 ? '' : '\t'}\n`),
      ).catch(() => undefined);
      const failed = await client.query('select 1').catch(failureOf);
      await client.query('rollback to s');
      const { rowCount } = await copyOut(client, 'copy word to stdout');
      expect(await countOf('word')).toBe(0);
      await client.query('commit');
      return { failed, rowCount };
    });
    await expectSame('word');
    await expectSame('o');
  });

  test('a reference table gets the same rows everywhere', async () => {
    await withClient(twins.pool(), async (client) => {
      expect(await copyIn(client, 'copy plan (name, parent) from stdin csv', 'a,3\nb,\nc,2\n')).toBe(3);
      expect((await copyOut(client, 'copy plan (id, name) to stdout')).data.toString()).toBe('1\ta\n2\tb\n3\tc\n');
    });
    const [home, ...others] = await twins.onEachShard('select t::text from plan t order by id');
    expect(home).toHaveLength(3);
    expect(others).toEqual([home, home]);
  });

  test('a writer is held back while a shard waits, and may give up then', async () => {
    const tenant = tenantOn(twins.map, 'b');
    const blocker = new pg.Client(twins.cluster.node('b').options);
    await blocker.connect();
    await blocker.query(`begin; insert into o values (1, ${tenant})`);
    await withClient(twins.pool(), async (client) => {
      const stream = client.query(copyFrom('copy o from stdin'));
      const chunk = lines(1000, (n) => `${n}\t${tenant}\t${'x'.repeat(1000)}\n`);
      let written = 0;
      const source = Readable.from(
        (function* () {
          for (; ; written++) yield chunk;
        })(),
        { highWaterMark: 1 },
      );
      const loading = pipeline(source, stream).catch((error) => error);
      await waitFor(
        async () => (await blocker.query('select from pg_locks where not granted')).rowCount === 1,
        'the load to wait',
      );
      for (let turn = 0; turn < 200; turn++) await blocker.query('select');
      expect(written).toBeLessThan(50);
      source.destroy(new Error('enough'));
      expect((await loading).message).toBe('enough');
      expect((await client.query('select from o')).rowCount).toBe(0);
    });
    await blocker.end();
    await expectIdle();
  });

  test.each(['at once', 'midway'])('a writer that is destroyed %s stores nothing', async (when) => {
    await withClient(twins.pool(), async (client) => {
      const stream = client.query(copyFrom('copy word from stdin'));
      if (when === 'midway')
        await new Promise((resolve) =>
          stream.write(
            lines(99, (n) => `${n}\n`),
            resolve,
          ),
        );
      await new Promise((resolve) => stream.destroy().on('close', resolve));
      expect((await client.query('select from word')).rowCount).toBe(0);
    });
    await expectIdle();
  });

  test.each(['its backend', 'its client'])('an idle writer fails when %s ends', async (what) => {
    const client = await twins.pool().connect();
    const stream = client.query(copyFrom('copy word from stdin'));
    const failed = once(stream, 'error');
    stream.write(lines(99, (n) => `${n}\n`));
    const node = twins.cluster.node('c');
    await waitFor(async () => (await node.query('select from pg_stat_progress_copy')).rowCount === 1, 'the COPY');
    if (what === 'its backend') await node.query('select pg_terminate_backend(pid) from pg_stat_progress_copy');
    else client.release(true);
    expect((await failed)[0]).toMatchObject({ message: expect.stringMatching(/terminat/i) });
    if (what === 'its backend') client.release(true);
    await expectIdle();
    expect(await countOf('word')).toBe(0);
  });

  describe('COPY TO', () => {
    const names = ['a,b', '', null, 'x"y', 'tab\t', 'é\n\r', '\\.', '\\N', 'nil', "it's|", '\b\f\v\x01', ' '];
    const seeded = async () => {
      const pool = twins.pool();
      const sql = 'insert into o select id, id, name from unnest($1::text[]) with ordinality t(name, id)';
      await Promise.all([pool.query(sql, [names]), twins.plain.query(sql, [names])]);
      return pool;
    };

    test.each([
      '',
      'csv header',
      `(header, delimiter '|', null 'nil')`,
      `(format csv, quote '''', escape '\\', null 'nil', force_quote (name))`,
      `(format csv, force_quote *, encoding 'latin1', header)`,
      `(format csv, force_quote (name), delimiter E'\\n')`,
      `(format yaml)`,
    ])('prints what one server prints, with the options [%s]', async (options) => {
      const pool = await seeded();
      for (const query of [
        'select *, id > 3 as "a,b" from o order by id desc',
        'select name from o order by id limit 9 offset 1',
        'select max(name) as name, count(*), avg(id) from o',
        'select name from o where tenant = 4',
        'select name from o where id < 0',
      ]) {
        await onBoth((client) => copyOut(client, `copy (${query}) to stdout ${options}`), pool);
      }
      for (const source of ['o', 'public.o (name, id)', '(select * from big)', 'big', 'o (loud)']) {
        await onBoth(async (client) => {
          const { data, rowCount } = await copyOut(client, `copy ${source} to stdout ${options}`);
          const all = data.toString('latin1').split('\n');
          return { rowCount, header: options.includes('header') && all[0], lines: all.sort() };
        }, pool);
      }
    });

    test.each(['o to stdout (format binary)', 'binary o to stdout'])('%s reads back', async (sql) => {
      const { data } = await withClient(await seeded(), (client) => copyOut(client, `copy ${sql}`));
      await twins.plain.query('truncate o');
      await withClient(twins.plain as never, (client) => copyIn(client, 'copy o from stdin binary', data));
      await expectSame('o');
    });

    test('without a stream it answers as pg does', async () => {
      const pool = await seeded();
      await onBoth(async (client) => (await client.query('copy o to stdout')).rowCount, pool);
      await onBoth((client) => client.query('copy o from stdin').catch(({ code }) => code), pool);
    });

    test.each([`${ENDLESS} from o`, `select id, repeat('x', 5000000) from o order by id`])(
      'a reader that leaves early keeps its transaction: %s',
      async (query) => {
        await withClient(await seeded(), async (client) => {
          await client.query(`begin; insert into word values ('kept')`);
          for await (const chunk of client.query(copyTo(`copy (${query}) to stdout`))) if (chunk) break;
          client.query(copyTo(`copy (${query}) to stdout`)).destroy();
          expect((await client.query('commit')).command).toBe('COMMIT');
        });
        expect(await countOf('word')).toBe(1);
        await expectIdle();
      },
    );

    test("one shard's error ends the stream and stops the others", async () => {
      const sql = `copy (${ENDLESS}, 1 / (tenant - ${tenantOn(twins.map, 'b')}) from o) to stdout`;
      await withClient(await seeded(), (client) =>
        expect(once(client.query(copyTo(sql)).resume(), 'end')).rejects.toMatchObject({ code: '22012' }),
      );
      await expectIdle();
    });
  });
});

describe('with replicas only', () => {
  const yard = useYard('replicas');
  const running = `from pg_stat_activity where state = 'active' and query like 'copy%'`;

  test('a reader that is destroyed frees its connection', () =>
    withClient(yard.pool(), async (client) => {
      for await (const chunk of client.query(copyTo(`copy (${ENDLESS}) to stdout`))) if (chunk) break;
      expect(await yard.nodeOf(client)).toBe('a1');
      expect((await yard.replicas[0].query(`select ${running}`)).rowCount).toBe(0);
    }));

  test('a reader whose connection dies fails, and its client lives', () =>
    withClient(yard.pool(), async (client) => {
      const stream = client.query(copyTo(`copy (${ENDLESS}) to stdout`));
      await once(stream, 'readable');
      expect((await yard.replicas[0].query(`select pg_terminate_backend(pid) ${running}`)).rowCount).toBe(1);
      await expect(once(stream.resume(), 'end')).rejects.toMatchObject({
        code: expect.stringMatching(/^(57P01|PGYARD_CONNECTION_LOST)$/),
      });
      expect((await client.query('select 1 as one')).rows).toEqual([{ one: 1 }]);
    }));
});
