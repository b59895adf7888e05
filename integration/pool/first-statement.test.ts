import { waitFor } from '@pgyard/sandbox';
import pg from 'pg';
import { Connection } from '../../packages/router/src/driver/connection';
import { MODES, NODE, useYard, withClient } from '../support/yard';

describe.each(MODES)("a transaction's first statement, with %s", (mode) => {
  const yard = useYard(mode);
  const INSERT = `insert into o (id, tenant, name) values ($1, $2, ${NODE})`;
  const stored = async (id, node = yard.primary) => (await node.query('select name from o where id = $1', [id])).rows;
  const insert = (db, id) => db.query(INSERT, [id, yard.tenant]);

  /** A pool that has an idle connection to the primary, and says what is handed to its connections. */
  async function warm(options = {}) {
    const sent = [];
    class Client extends pg.Client {
      query(config, ...rest) {
        if (!this.connectionParameters.application_name?.startsWith('pgyard'))
          sent.push({ text: config.text, client: this });
        return super.query(config, ...rest);
      }
    }
    const pool = yard.pool({ Client, ...options }).on('error', () => undefined);
    // A client that is checked out also opens one to the home shard.
    await withClient(pool, (client) => insert(client, yard.nextId++));
    const { client: connection } = sent.at(-1);
    sent.length = 0;
    return { pool, connection, texts: () => sent.map(({ text }) => text) };
  }

  test('takes BEGIN with it, modes and all', async () => {
    const { pool, texts } = await warm();
    const id = yard.nextId++;
    await withClient(pool, async (client) => {
      await client.query('begin isolation level serializable -- to the end');
      expect(await insert(client, id)).toMatchObject({ command: 'INSERT', rowCount: 1, rows: [] });
      expect([texts(), await stored(id)]).toEqual([[INSERT], []]);
      expect((await client.query('show transaction_isolation')).rows[0].transaction_isolation).toBe('serializable');
      await client.query('rollback');
      expect(await stored(id)).toEqual([]);
      await client.query('begin');
      await insert(client, id);
      await client.query('commit');
    });
    expect(await stored(id)).toHaveLength(1);
  });

  test('fails the transaction if it fails, but not if its answer cannot be parsed', async () => {
    const { pool } = await warm();
    const id = yard.nextId++;
    await withClient(pool, async (client) => {
      await client.query('begin');
      await expect(insert(client, 'x')).rejects.toMatchObject({ code: '22P02' });
      await expect(insert(client, id)).rejects.toMatchObject({ code: '25P02' });
      expect((await client.query('commit')).command).toBe('ROLLBACK');

      await client.query('begin');
      const types = { getTypeParser: () => () => JSON.parse('') };
      await expect(client.query({ text: `${INSERT} returning id`, values: [id, yard.tenant], types })).rejects.toThrow(
        'JSON',
      );
      expect((await client.query('commit')).command).toBe('COMMIT');
    });
    expect(await stored(id)).toHaveLength(1);
  });

  test('is not run if BEGIN fails', async () => {
    const connection = new Connection(yard.primary.options, pg.Client, () => undefined);
    await connection.open(30_000);
    const [id, opening] = [yard.nextId++, { statements: ['begin badly'], done: 0 }];
    const error = await new Promise((done) =>
      connection.start(INSERT, [id, yard.tenant], undefined, done, { opening }),
    );
    await connection.rows('select');
    await connection.close();
    expect([error.code, opening.done, await stored(id)]).toEqual(['42601', 0, []]);
  });

  test('goes to another connection if its own had been ended before it was sent', async () => {
    const { pool, connection } = await warm();
    const id = yard.nextId++;
    connection.connection.stream.pause();
    await yard.primary.query('select pg_terminate_backend($1, 30000)', [connection.processID]);
    await withClient(pool, async (client) => {
      await client.query('begin');
      const inserted = insert(client, id);
      connection.connection.stream.resume();
      await inserted;
      await client.query('commit');
    });
    expect(await stored(id)).toHaveLength(1);
  });

  test('is not sent again if it writes and its connection drops without a word', async () => {
    const { pool, connection, texts } = await warm();
    const id = yard.nextId++;
    const client = await pool.connect();
    client.on('error', () => undefined);
    await client.query('begin');
    const inserted = insert(client, id).catch(({ code }) => code);
    connection.connection.stream.destroy();
    expect([await inserted, texts()]).toEqual(['PGYARD_CONNECTION_LOST', [INSERT]]);
    await expect(client.query('commit')).rejects.toThrow('not queryable');
    client.release();
    expect(await stored(id)).toEqual([]);
  });

  test.each([
    ['dropped', 'commit', 'PGYARD_OUTCOME_UNKNOWN', 1],
    ['terminated', 'commit', 'PGYARD_OUTCOME_UNKNOWN', 1],
    ['dropped', 'rollback', 'PGYARD_CONNECTION_LOST', 0],
  ])('whose connection is %s after a %s in the same text fails with %s', async (loss, end, code, rowCount) => {
    const { pool, connection } = await warm({ max: 1 });
    const id = yard.nextId++;
    const row = (id, name) => `insert into o (id, tenant, name) values (${id}, ${yard.tenant}, ${name})`;
    const sleeping = `from pg_stat_activity where pid = ${connection.processID} and wait_event = 'PgSleep'`;
    const client = await pool.connect();
    await client.query('begin');
    const outcome = client
      .query(`${row(id, 'null')}; ${end}; ${row(-id, 'pg_sleep(60)::text')}`)
      .catch((error) => error.code);
    await waitFor(async () => (await yard.primary.query(`select ${sleeping}`)).rowCount === 1, 'the last statement');
    if (loss === 'dropped') connection.connection.stream.destroy();
    await yard.primary.query(`select pg_terminate_backend(pid) ${sleeping}`);
    expect(await outcome).toBe(code);
    client.release();
    expect(await stored(id)).toHaveLength(rowCount);
  });

  test('is run once, and refused, in a session that is read-only by default', async () => {
    const { pool, texts } = await warm({ max: 1 });
    await withClient(pool, async (client) => {
      await client.query('set default_transaction_read_only = on');
      await client.query('select from o where tenant = $1 for update', [yard.tenant]).catch(() => undefined);
      await client.query('begin');
      await expect(insert(client, yard.nextId++)).rejects.toMatchObject({ code: '25006' });
      await client.query('rollback');
    });
    expect(texts().filter((text) => text === INSERT)).toHaveLength(1);
  });

  // Last, since it leaves the shard with another primary.
  test('goes to the new primary if it finds the old one fenced, even if it only reads', async () => {
    const { pool } = await warm({ probeIntervalMs: 600_000, readFrom: 'primary' });
    const read = { text: `select ${NODE} as node, count(*) from o where tenant = $1`, values: [yard.tenant] };
    await pool.query(read);
    const [successor] = yard.replicas;
    await yard.cluster.caughtUp();
    // PostgreSQL 15 alters a custom setting only in a session that has set it.
    const admin = new pg.Client(yard.primary.options);
    await admin.connect();
    await admin.query(`set pgyard.fenced = '1'`);
    await admin.query(`alter system set pgyard.fenced = '1'`);
    await admin.end();
    await yard.primary.configure({ default_transaction_read_only: 'on' });
    await successor.promote();
    const id = yard.nextId++;
    await withClient(pool, async (client) => {
      await client.query('begin');
      expect((await client.query(read)).rows[0].node).toBe(successor.name);
      await insert(client, id);
      await client.query('commit');
    });
    expect(await stored(id, successor)).toEqual([{ name: successor.name }]);
    const open = `select from pg_stat_activity where state like 'idle in transaction%'`;
    await waitFor(async () => (await yard.primary.query(open)).rowCount === 0, 'the first attempt to be rolled back');
  });
});
