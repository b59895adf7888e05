import { waitFor } from '@pgyard/sandbox';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { useTwins } from '../support/twins';
import { sharded } from '../support/yard';

const [SHARED_ACCOUNTS, OWN_ACCOUNTS] = [300, 100];
const STEPS = ['pgyard.decide', 'prepare transaction', 'commit', 'commit prepared'];
const ACCOUNTS = SHARED_ACCOUNTS + STEPS.length * OWN_ACCOUNTS;
const twins = useTwins(
  'create table account (id int primary key, balance int); create table leg (account int, transfer uuid, change int)',
  [sharded('account', 'id'), sharded('leg', 'account')],
);
const acknowledged: string[] = [];
const workers = new Set();

function startWorker(fault?) {
  // A halted worker keeps its row locks, so until it halts each has accounts that nobody else would wait for.
  const first = SHARED_ACCOUNTS + STEPS.indexOf(fault?.step) * OWN_ACCOUNTS;
  const accounts = fault ? [first, first + OWN_ACCOUNTS] : [0, SHARED_ACCOUNTS];
  const env = {
    ...process.env,
    WORKER: JSON.stringify({ options: twins.cluster.node('a').options, accounts, allAccounts: ACCOUNTS, fault }),
  };
  const child = spawn(process.execPath, [`${__dirname}/transfer-worker.cjs`], {
    env,
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const closed = once(child, 'close');
  const worker = {
    done: 0,
    halted: false,
    goOn: () => child.stdin.write('\n'),
    end: (signal) => (workers.delete(worker), child.kill(signal), closed),
  };
  createInterface({ input: child.stdout }).on('line', (line) => {
    if (line === 'at') worker.halted = true;
    else worker.done = acknowledged.push(line);
  });
  workers.add(worker);
  return worker;
}

async function halted(faults) {
  const started = faults.map(startWorker);
  await waitFor(() => started.every((worker) => worker.halted), 'each router to reach its step', 60_000);
  return started;
}

async function expectNothingLost() {
  await Promise.all([...workers].map((worker) => worker.end('SIGTERM')));
  // The one live router is idle: it finishes the others' commits by itself.
  const pool = twins.pool();
  await waitFor(
    async () => (await twins.onEachShard('select from pg_prepared_xacts')).flat().length === 0,
    'no prepared transaction to be left',
    30_000,
  );
  const legs = new Map(
    (await pool.query('select transfer, count(*)::int from leg group by 1')).rows.map(({ transfer, count }) => [
      transfer,
      count,
    ]),
  );
  expect([...legs.values()].filter((count) => count !== 2)).toEqual([]);
  expect(acknowledged.filter((id) => !legs.has(id))).toEqual([]);
  expect((await pool.query('select sum(balance)::int total from account')).rows).toEqual([{ total: 0 }]);
  const unexplained =
    'select from account a where balance <> (select coalesce(sum(change), 0) from leg where account = a.id)';
  expect((await pool.query(unexplained)).rowCount).toBe(0);
}

beforeAll(async () => {
  const pool = twins.pool();
  await pool.query('insert into account select g, 0 from generate_series(0, $1 - 1) g', [ACCOUNTS]);
});
afterEach(() => Promise.all([...workers].map((worker) => worker.end('SIGKILL'))));

test('routers that are killed before and after each step of a commit lose nothing', async () => {
  const survivor = startWorker();
  for (const when of ['before', 'after']) {
    const victims = await halted(STEPS.map((step) => ({ step, when })));
    await Promise.all(victims.map((victim) => victim.end('SIGKILL')));
  }
  await waitFor(() => survivor.done > 0, 'the survivor to make transfers');
  await expectNothingLost();
}, 120_000);

test.each([
  ['the home shard, which decides most commits', ['a'], 'before'],
  ['the other shards', ['b', 'c'], 'before'],
  ['every shard', ['a', 'b', 'c'], 'after'],
])(
  'a crash of %s at each step of a commit loses nothing',
  async (_name, names, when) => {
    const routers = await halted(STEPS.map((step) => ({ step, when })));
    const nodes = names.map((name) => twins.cluster.node(name));
    await Promise.all(nodes.map((node) => node.kill()));
    for (const router of routers) router.goOn();
    await Promise.all(nodes.map((node) => node.start()));
    const before = acknowledged.length;
    await waitFor(() => routers.every(({ done }) => done > before), 'each router to make transfers again', 60_000);
    await expectNothingLost();
  },
  120_000,
);
