import { startCluster } from '@pgyard/sandbox';

const environment = { ...process.env };
afterEach(() => (process.env = { ...environment }));

const refusal = (code, words) => ({ code, message: expect.stringContaining(words) });

test.each([
  [{}, '0 shards'],
  [{ '../a': {} }, 'cannot name a shard'],
  [{ a: { replicas: -1 } }, '-1 replicas'],
  [{ a: { replicas: 1.5 } }, '1.5 replicas'],
  [{ a: { replicas: 1 }, a1: {} }, 'two nodes would be named "a1"'],
])('refuses the shards %j', async (shards, words) => {
  await expect(startCluster({ shards })).rejects.toMatchObject(refusal('PGYARD_SANDBOX_USAGE', words));
});

test('refuses an unknown back end', async () => {
  process.env.PGYARD_SANDBOX = 'docker';
  await expect(startCluster({ shards: { a: {} } })).rejects.toMatchObject(refusal('PGYARD_SANDBOX_USAGE', '"docker"'));
});

test('does not fall back when PGYARD_PG_BIN is wrong', async () => {
  Object.assign(process.env, { PGYARD_SANDBOX: 'local', PGYARD_PG_BIN: __dirname });
  await expect(startCluster({ shards: { a: {} } })).rejects.toMatchObject(
    refusal('PGYARD_SANDBOX_NO_POSTGRES', 'PGYARD_PG_BIN'),
  );
});
