import { waitFor } from '@pgyard/sandbox';

test('polls until the condition holds', async () => {
  let calls = 0;
  await waitFor(async () => ++calls === 3, 'the third call');
  expect(calls).toBe(3);
});

test.each([
  ['stays false', () => false],
  ['hangs', () => new Promise(() => {})],
])('names what it waited for when the condition %s', async (_, condition) => {
  await expect(waitFor(condition, 'a miracle', 20)).rejects.toMatchObject({
    code: 'PGYARD_SANDBOX_TIMEOUT',
    message: expect.stringContaining('a miracle'),
  });
});

test('passes on what the condition throws', async () => {
  await expect(waitFor(() => Promise.reject(new Error('broken')), 'anything')).rejects.toThrow('broken');
});
