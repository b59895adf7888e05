import { Pool } from '@pgyard/router';
import { waitFor } from '@pgyard/sandbox';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import { Gateway, RoleLogins } from '@pgyard/gateway';
import { selfSignedCertificate } from '../../packages/sandbox/src/certificate';
import { startCommand } from '../support/command';
import { useYard } from '../support/yard';
import { frame, int32, password, query, RawConnection, startup } from './raw-connection';

const yard = useYard('sharding', {
  schema: `create role reader login password 'reads'; grant select on o to reader;
    alter table o enable row level security; create policy odd on o using (id % 2 = 1);
    create role nobody login password 'nothing'; create role locked password 'locked'`,
});
const cleanUps: (() => unknown)[] = [];
const folder = mkdtempSync(join(tmpdir(), 'pgyard-gateway-'));
beforeAll(async () => {
  await yard.home.query('insert into o (id, tenant) values (1, $1), (2, $1)', [yard.homeTenant]);
  await yard.primary.query('insert into o (id, tenant) values (3, $1), (4, $1)', [yard.tenant]);
});
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});
afterAll(() => rmSync(folder, { recursive: true }));

async function serve(args: string[] = [], env = {}, url = yard.home.url) {
  const command = startCommand(['serve', '--url', url, '--port', '0', '--json', ...args], { env });
  cleanUps.push(command.stop);
  await waitFor(() => command.out.length > 0, 'the gateway to listen');
  return { ...yard.home.options, host: '127.0.0.1', port: JSON.parse(command.out[0]).port };
}

async function signIn(config: pg.ClientConfig) {
  const client = new pg.Client(config).on('error', () => undefined);
  cleanUps.push(() => client.end());
  await client.connect();
  return client;
}

function bare(port: number) {
  const connection = new RawConnection(connect(port, '127.0.0.1'));
  cleanUps.push(() => connection.close());
  return connection;
}

const ids = async (client) => (await client.query('select id from o order by id')).rows.map(({ id }) => id);
const READER = { user: 'reader', password: 'reads' };

describe('pgyard serve', () => {
  test('gives each client its own role on every shard, whoever started it', async () => {
    const at = await serve();
    const [owner, reader] = [await signIn(at), await signIn({ ...at, ...READER })];
    expect(await ids(owner)).toEqual([1, 2, 3, 4]);
    expect(await ids(reader)).toEqual([1, 3]);
    expect((await reader.query('select distinct session_user from o')).rows).toEqual([{ session_user: 'reader' }]);
    const nobody = await signIn({ ...at, user: 'nobody', password: 'nothing' });
    const onB = `where tenant = ${yard.tenant}`;
    for (const sql of [
      'select * from o',
      `select * from o ${onB}`,
      'copy o to stdout',
      '/* pgyard: shard=b */ table o',
    ])
      await expect(nobody.query(sql)).rejects.toMatchObject({ code: '42501' });
    for (const sql of [
      `delete from o ${onB}`,
      'drop table o',
      `set role ${at.user}`,
      `set session authorization ${at.user}`,
    ])
      await expect(reader.query(sql)).rejects.toMatchObject({ code: '42501' });
    await expect(signIn({ ...at, ...READER, options: `-c role=${at.user}` })).rejects.toMatchObject({ code: '42501' });
  });

  test('lets nobody in whom the server would not, though that role has a pool already', async () => {
    const at = await serve();
    await signIn({ ...at, ...READER });
    process.env.PGPASSWORD = READER.password;
    cleanUps.push(() => delete process.env.PGPASSWORD);
    for (const [more, code] of [
      [{ password: 'wrong' }, '28P01'],
      [{ password: at.password }, '28P01'],
      [{ password: () => '' }, '28P01'],
      [{ user: 'missing' }, '28P01'],
      [{ user: 'locked', password: 'locked' }, '28000'],
      [{ database: 'template1' }, '3D000'],
    ] as const)
      await expect(signIn({ ...at, ...READER, ...more })).rejects.toMatchObject({ code });
  });

  test('follows a new password', async () => {
    const at = await serve();
    await yard.everywhere(`create role changing login password 'old'; grant select on o to changing`);
    await signIn({ ...at, user: 'changing', password: 'old' });
    await yard.everywhere(`alter role changing password 'new'`);
    await expect(signIn({ ...at, user: 'changing', password: 'old' })).rejects.toMatchObject({ code: '28P01' });
    expect(await ids(await signIn({ ...at, user: 'changing', password: 'new' }))).toEqual([1, 3]);
  });

  test('answers no statement before the password', async () => {
    const { port, user, database } = await serve();
    const heard = await bare(port).send(startup({ user, database }), query('select 1'));
    expect(heard).toEqual(['R \\00\\00\\00\\03', 'E FATAL 08P01', 'end']);
  });

  test("refuses pgyard's own pool, which would count each row twice", async () => {
    const pool = new Pool({ ...(await serve()), sharding: true, nodeWaitMs: 100 });
    cleanUps.push(() => pool.end());
    await expect(ids(pool)).rejects.toThrow('cannot work through its gateway');
  });

  test('has a client of a newer protocol fall back to 3.0', async () => {
    const { port, user, database, password: secret } = await serve();
    const heard = await bare(port).sendUntil('Z', [
      startup({ user, database, '_pq_.new': 'on' }, (3 << 16) + 2),
      password(secret),
    ]);
    expect(heard[0]).toBe('v \\00\\03\\00\\00\\00\\00\\00\\01_pq_.new\\00');
    expect(heard).toEqual(expect.arrayContaining(['S integer_datetimes\\00on', 'S client_encoding\\00UTF8', 'Z I']));
  });

  test('starts anew when its database gets a catalog', async () => {
    await yard.home.query('create database later');
    const url = yard.home.url.replace(/\/\w+$/, '/later');
    const at = { ...(await serve([], {}, url)), database: 'later' };
    const early = await signIn(at);
    writeFileSync(
      join(folder, 'later.json'),
      JSON.stringify({ shards: { a: { primary: url } }, tables: { t: { key: 'k' } } }),
    );
    await early.query('create table t (k int primary key)');
    const ended = once(early, 'error');
    expect(await startCommand(['init', '--config', join(folder, 'later.json')]).status).toBe(0);
    expect(await ended).toMatchObject([{ code: '57P01' }]);
    const isRouted = async () => (await signIn(at)).query('/* pgyard: shard=a */ select');
    await waitFor(() => isRouted().then(Boolean, () => false), 'the gateway to know the map');
  });
});

describe('limits', () => {
  test('on clients, who can still cancel and whose places come free', async () => {
    const at = await serve(['--max-connections', '2']);
    const outcomes = await Promise.allSettled([1, 2, 3, 4].map(() => signIn(at)));
    const [first] = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
    expect(outcomes.map((outcome) => (outcome as PromiseRejectedResult).reason?.code ?? 'in').sort()).toEqual([
      '53300',
      '53300',
      'in',
      'in',
    ]);
    await first.end();
    await waitFor(() => signIn(at).then(Boolean, () => false), 'a place');
  });

  test('on the time to sign in', async () => {
    const { port, user, database } = await serve(['--sign-in-timeout', '0.2']);
    expect(await bare(port).sendUntil('Z', [])).toEqual(['E FATAL 57014', 'end']);
    expect((await bare(port).sendUntil('Z', [startup({ user, database })])).slice(1)).toEqual(['E FATAL 57014', 'end']);
  });

  test('on a message, from its first five bytes', async () => {
    const at = await serve(['--max-message', '1']);
    const client = await RawConnection.open(at);
    expect(await client.send(query(`select length('${'x'.repeat(1e6)}')`))).toContain('D 1000000');
    expect(await client.send(Buffer.concat([Buffer.from('Q'), int32(2e6)]))).toEqual(['E FATAL 54000', 'end']);
    expect(await bare(at.port).sendUntil('Z', [int32(20_000)])).toEqual(['E FATAL 08P01', 'end']);
  });
});

describe('TLS', () => {
  const { pem, keyPem } = selfSignedCertificate();
  const [cert, key] = [join(folder, 'cert'), join(folder, 'key')];
  writeFileSync(cert, `\ufeff${pem.replaceAll('\n', '\r\n')}`);
  writeFileSync(key, keyPem);

  test.each([
    [['--host', '0.0.0.0'], 'without TLS'],
    [['--host', ''], 'no address'],
    [['--tls-cert', cert], 'its key'],
    [['--tls-cert', cert, '--tls-key', cert], 'cannot be used'],
  ])('pgyard serve %s does not start', async (args, words) => {
    const command = startCommand(['serve', '--url', yard.home.url, '--port', '0', ...args]);
    expect(await command.status).toBe(2);
    expect(command.err.join('')).toContain(words);
  });

  test('is offered on loopback, and demanded elsewhere before a password is asked for', async () => {
    const tls = ['--tls-cert', cert, '--tls-key', key];
    const [local, wide] = [await serve(tls), await serve([...tls, '--host', '0.0.0.0'])];
    for (const at of [local, { ...local, ssl: { ca: pem } }, { ...wide, ssl: { ca: pem } }])
      expect(await ids(await signIn(at))).toEqual([1, 2, 3, 4]);
    const { user, database } = wide;
    expect(await bare(wide.port).sendUntil('Z', [startup({ user, database })])).toEqual(['E FATAL 28000', 'end']);
    // Plain text that is sent ahead must not count as part of what follows the handshake.
    const early = [frame('', int32(80877103)), startup({ user, database })];
    expect(await bare(wide.port).sendUntil('Z', early)).toEqual(['E FATAL 08P01', 'end']);
  });

  test('is no reason to let in whom the server never asks for a password', async () => {
    const trusting = createServer((socket) =>
      socket
        .on('error', () => undefined)
        .once('data', () => socket.write(Buffer.concat([frame('R', int32(0)), frame('Z', Buffer.from('I'))]))),
    );
    await once(trusting.listen(0, '127.0.0.1'), 'listening');
    cleanUps.push(() => trusting.close());
    const servers: [string] = [`postgres://127.0.0.1:${(trusting.address() as { port: number }).port}/x`];
    const logins = new RoleLogins({ servers, pool: {}, maxClients: 1, isLocal: false });
    const gateway = await Gateway.listen({ host: '127.0.0.1', port: 0, logins });
    cleanUps.push(() => gateway.close());
    const at = { host: '127.0.0.1', port: gateway.port, user: 'anyone', password: 'any', database: 'x' };
    await expect(signIn(at)).rejects.toMatchObject({ code: '28000', hint: expect.stringContaining('pg_hba.conf') });
  });
});

describe('pgyard run', () => {
  const node = (code: string, env = {}) =>
    startCommand(['run', '--', process.execPath, '-e', code], { env: { DATABASE_URL: yard.home.url, ...env } });

  test('gives its command the cluster by a URL and by the PG variables, and nobody else', async () => {
    const file = join(folder, 'env');
    const wait = `setInterval(() => fs.existsSync(process.env.FILE) || process.exit(7), 20)`;
    const command = node(
      `fs.writeFileSync(process.env.FILE + '~', JSON.stringify(process.env)); fs.renameSync(process.env.FILE + '~', process.env.FILE); ${wait}`,
      {
        ...{ FILE: file, DATABASE_URL: `${yard.home.url}?schema=public&sslmode=disable`, DIRECT_URL: yard.home.url },
        ...{ PGHOSTADDR: '127.0.0.9', PGYARD_SHARDING: '1' },
      },
    );
    let env;
    await waitFor(
      () =>
        readFile(file, 'utf8').then(
          (text) => (env = JSON.parse(text)),
          () => false,
        ),
      'the command',
    );
    expect(JSON.stringify(env)).not.toContain(yard.home.options.password);
    expect(env.DATABASE_URL).toBe(`${env.DIRECT_URL}?schema=public`);
    expect([env.PGHOSTADDR, env.PGYARD_SHARDING]).toEqual([undefined, undefined]);
    const at = {
      host: env.PGHOST,
      port: env.PGPORT,
      user: env.PGUSER,
      password: env.PGPASSWORD,
      database: env.PGDATABASE,
    };
    expect(await ids(await signIn(at))).toEqual([1, 2, 3, 4]);
    expect(await ids(await signIn({ connectionString: env.DATABASE_URL }))).toEqual([1, 2, 3, 4]);
    for (const more of [{ password: yard.home.options.password }, READER, { user: 'reader' }])
      await expect(signIn({ ...at, ...more })).rejects.toMatchObject({ code: '28P01' });

    rmSync(file);
    expect(await command.status).toBe(7);
    await expect(signIn(at)).rejects.toMatchObject({ code: 'ECONNREFUSED' });
  });

  test('gives the exit status that a shell would', async () => {
    expect(await node('').status).toBe(0);
    expect(await node(`process.kill(process.pid, 'SIGTERM')`).status).toBe(143);
    const missing = startCommand(['run', '--url', yard.home.url, '--', 'no such program']);
    expect(await missing.status).toBe(127);
    expect(missing.err.join('')).toContain('PGYARD_RUN_FAILED');
  });
});
