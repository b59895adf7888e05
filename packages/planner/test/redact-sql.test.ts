import fc from 'fast-check';
import { escapeLiteral } from 'pg';

import { redactSql } from '../src/analyse/redact-sql';

test.each([
  [
    `select "a b", x::int from t\n where y >= $1 and z = 'it''s'`,
    'select "a b", x::int from t where y >= $1 and z = ?',
  ],
  [`select 42, -1.5e3, 0x2a, b'01', x'2a', E'\\'', U&'\\0041', $q$ ' $q$`, 'select ?, -?, ?, ?, ?, ?, ?, ?'],
  [`/* pgyard: key='acme' */ select é -- acme\nfrom t`, 'select é from t'],
  [`alter role app password 'acme'`, 'alter role app password ?'],
  [`set local app.tenant to acme; select a`, 'set local app.tenant to ?; select a'],
  [`update t set a = b`, 'update t set a = b'],
  [`do $$ begin raise 'acme'; end $$`, 'do ?'],
  [`select 'O'Acme Acme'`, '(SQL that was not parsed)'],
  [' ', ''],
])('%s', async (text, shown) => {
  expect(await redactSql(text)).toBe(shown);
});

test('no value shows, wherever a long text is cut', async () => {
  const forms = [escapeLiteral, (value) => `$v$${value}$v$`, (value) => `1 /* /* ${value.replace(/[*/]/g, '')} */ */`];
  const value = fc.array(fc.constantFrom('SECRET', "'", '"', '\\', ' ', '--', '/*', 'é😀', '$'), { maxLength: 200 });
  const item = fc.tuple(fc.constantFrom(...forms), value).map(([form, parts]) => form(`${parts.join('')} `));
  const items = fc.array(item, { minLength: 1, maxLength: 150, size: 'max' });
  await fc.assert(
    fc.asyncProperty(items, async (list) => {
      const shown = await redactSql(`select ${list.join(', ')}`);
      // The cut can leave the start of a quote: E, or the tag v.
      expect(shown).toMatch(/^(select [?, …Ev/]*|\(long SQL\))$/);
    }),
    { seed: 1, numRuns: 200, endOnFailure: true },
  );
});
