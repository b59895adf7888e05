import { waitFor } from '@pgyard/sandbox';
import { connect } from 'node:net';
import { Random } from '../scatter/random';
import { unlessHung } from '../support/modes';
import { sharded } from '../support/yard';
import {
  bind,
  closePortal,
  closeStatement,
  COPY_DONE,
  copyData,
  copyFail,
  describePortal,
  describeStatement,
  execute,
  FLUSH,
  frame,
  int32,
  parse,
  password,
  query,
  RawConnection,
  startup,
  SYNC,
} from './raw-connection';
import { useGateway } from './use-gateway';

const site = useGateway('create table t (k int, v text)', [sharded('t', 'k')], { onOneServer: true });
const CASES = Number(process.env.PGYARD_CASES ?? 300);
const SEED = Number(process.env.PGYARD_SEED ?? 1);
const SQL = [
  ...[
    '',
    'begin',
    'commit',
    'rollback',
    'savepoint s',
    'rollback to s',
    'select 1; select 2',
    'deallocate all',
    'close all',
  ],
  ...['select k, v, array[k] from t', 'select * from t where k = $1', 'select $1::date, $2::int[]', 'fetch 1 p'],
  ...["insert into t values ($1, 'v') returning k", 'copy t from stdin', 'copy t to stdout', 'discard all'],
  "select repeat('x', 500), generate_series(1, 900) from t",
];

function bytesOf(random: Random, most: number) {
  return Buffer.from(random.several(0, most, () => random.pick([0, 0, 0, 1, 4, 255, random.between(0, 255)])));
}

/** Well formed, but in any order and with any contents. */
function messageOf(random: Random) {
  const name = () => random.pick(['', '', 'p']);
  const value = () =>
    random.one<unknown>(
      () => '5',
      () => null,
      () => int32(5),
      () => bytesOf(random, 24),
    );
  const bound = () =>
    bind(random.several(0, 2, value), {
      statement: name(),
      portal: name(),
      results: random.several(0, 2, () => random.between(0, 1)),
    });
  const parsed = () =>
    parse(
      random.pick(SQL),
      random.several(0, 2, () => random.pick([0, 23, 25, 1007, 2249, 99_999])),
      name(),
    );
  return random.one(
    () => query(random.pick(SQL)),
    () => Buffer.concat([parse(random.pick(SQL)), bind([], { portal: 'p' }), execute('p', random.between(0, 2))]),
    () => Buffer.concat([SYNC, parse(random.pick(SQL)), bind([value()]), describePortal(), execute(), SYNC]),
    () => Buffer.concat([SYNC, query('rollback')]),
    ...[parsed, parsed, bound, bound, () => SYNC, () => SYNC, () => FLUSH, () => COPY_DONE, () => copyFail('no')],
    () => execute(name(), random.between(-1, 2)),
    () => random.pick([describePortal, describeStatement, closePortal, closeStatement])(name()),
    () => copyData(random.chance(0.5) ? '5\tv\n' : bytesOf(random, 9)),
  );
}

function damaged(random: Random, message: Buffer, lengthAt: number) {
  const copy = Buffer.from(message);
  const [type, body] = [message.toString('latin1', 0, lengthAt), message.subarray(lengthAt + 4)];
  return random.one(
    () => copy.fill(random.between(0, 255), random.between(0, copy.length - 1)),
    () => ((copy[random.between(0, copy.length - 1)] ^= 1 << random.between(0, 7)), copy),
    () => (copy.writeInt32BE(random.pick([-1, 0, 3, 4, 5, 2 ** 31 - 1, message.length + 9]), lengthAt), copy),
    () => copy.subarray(0, random.between(0, copy.length - 1)),
    () => frame(type, body.subarray(0, random.between(0, body.length))),
    () => frame(type, body, bytesOf(random, 9)),
    () => frame(type, bytesOf(random, 30)),
  );
}

/** Having sent all, the client only waits. The gateway must finish with it, and blame nothing on itself. */
async function expectEnd(seed: number, connection: RawConnection, messages: Buffer[]) {
  connection.skippedBytes = 0;
  connection.socket.end(Buffer.concat(messages));
  const heard = await unlessHung(connection.sendUntil('none', []));
  expect({ seed, heard }).toEqual({ seed, heard: expect.arrayContaining(['end']) });
  // A server says that much itself of a type that it lacks.
  const internal = (heard as string[]).filter((line) => /XX000 (?!cache lookup failed for type)/.test(line));
  expect({ seed, internal }).toEqual({ seed, internal: [] });
  return heard as string[];
}

async function expectWell() {
  await waitFor(() => site.gateway['connections'].size === 0, 'every session to end');
  const open = `select from pg_stat_activity where state like 'idle in%' union all select from pg_prepared_xacts`;
  await waitFor(
    async () => (await site.twins.cluster.node('a').query(open)).rowCount === 0,
    'no transaction to be left',
  );
  expect(await (await site.connect()).send(query('select count(*) > 0 from t'))).toContain('D t');
}

beforeAll(() => site.twins.pool().query(`insert into t values (1, 'a'), (5, 'b')`));

test(
  'malformed messages of a session get an error or a closed connection',
  async () => {
    const codes = new Set<string>();
    for (let seed = SEED; seed < SEED + CASES; seed++) {
      const random = new Random(seed);
      const messages = random.several(1, 25, () =>
        random.chance(0.08) ? damaged(random, messageOf(random), 1) : messageOf(random),
      );
      for (const line of await expectEnd(seed, await site.connect(), messages)) codes.add(line.slice(0, 13));
    }
    expect([...codes]).toEqual(expect.arrayContaining(['E ERROR 08P01', 'E FATAL 08P01', 'C INSERT 0 1', 's']));
    await expectWell();
  },
  60_000 + CASES * 200,
);

test(
  'so do those before signing in',
  async () => {
    const { user, database, port } = site.gateway.options;
    for (let seed = SEED; seed < SEED + CASES; seed++) {
      const random = new Random(seed);
      const first = random.pick([
        startup({ user, database, options: '-c a.b=c' }),
        frame('', int32(80877102), int32(1), int32(2)),
      ]);
      const messages = random.chance(0.7)
        ? [damaged(random, first, 0), password('wrong')]
        : [first, damaged(random, password('wrong'), 1)];
      const heard = await expectEnd(seed, new RawConnection(connect(port, '127.0.0.1')), [
        ...messages,
        query('select 1'),
      ]);
      expect(heard.filter((line) => 'ZD'.includes(line[0]))).toEqual([]);
    }
    await expectWell();
  },
  60_000 + CASES * 200,
);
