import fc from 'fast-check';
import { analyse } from '../src/analyse/analysis';
import { Patterns } from '../src/analyse/patterns';
import { loadParser } from '../src/sql/parse';
import { isSameTree, rewrite } from '../src/sql/tree';

beforeAll(loadParser);

function matchAfter(example: string, text: string, values?: unknown[]) {
  const patterns = new Patterns();
  patterns.match(example, values);
  patterns.match(example, values);
  return patterns.match(text, values);
}

test.each([
  [
    `select * from o where id = 1 and name = 'a' limit 2`,
    `select * from o where id = 07 and name = 'it''s' limit 9`,
    [7, "it's", 9],
  ],
  [
    `update o set name = 'é' where id in (1, 2)`,
    `update o set name = '' where id in (3, 9007199254740993)`,
    ['', 3, 9007199254740993n],
  ],
  [`insert into t1 values (1, 'x'::uuid, lower('A'))`, `insert into t1 values (1.5, 'y'::uuid, lower('A'))`, [{}, 'y']],
])('after %s, only the values need be read from %s', (example, text, values) => {
  expect(matchAfter(example, text)?.values).toEqual(values);
});

test("the caller's own values come first, and must be as many as the text asks for", () => {
  const [example, text] = ['select where $1 = 1', 'select where $1 = 2'];
  expect([matchAfter(example, text, ['own'])?.values, matchAfter(example, text, [])]).toEqual([['own', 2], undefined]);
});

test.each([
  ['a position', 'select a, b from o where a = 1 order by 1', 'select a, b from o where a = 1 order by 2'],
  [
    'an argument',
    `select set_config('a.b', 'x', false) where 1 = 1`,
    `select set_config('c.d', 'x', false) where 1 = 1`,
  ],
  ['a route', '/* pgyard: key=1 */ select where 1 = 1', '/* pgyard: key=2 */ select where 1 = 1'],
  ['a quoted name', 'select from "o 1" where 1 = 1', 'select from "o 2" where 1 = 1'],
  ['a sign', 'select where a = -1 and b = 1', 'select where a = -2 and b = 1'],
  ['a string that goes on', `select where a = 'x'\n'y'`, `select where a = 'z'\n'y'`],
  ['a backslash', `select where a = 'x'`, `select where a = '\\'`],
  ['what lies between two comments', `select /* ' */ 1 /* ' */ where 1 = 1`, `select /* ' */ f() /* ' */ where 1 = 1`],
])('a text that differs in %s is parsed', (_name, example, text) => {
  expect(matchAfter(example, text)).toBeUndefined();
});

test('a match is what the parser would have made of the text', () => {
  const string = fc
    .array(fc.constantFrom("''", '"', '--', '/*', '*/', '$$', '$1', ';', '\n', 'é', '😀', '7', ' or '))
    .map((parts) => `'${parts.join('')}'`);
  const number = fc.constantFrom('0', '1', '007', '2147483648', '1.5', '999999999999999999', '99999999999999999999');
  const before = fc.constantFrom(
    '',
    '',
    '',
    ' ',
    '-',
    'E',
    'N',
    'B',
    'x',
    'U&',
    '.',
    '$',
    'date ',
    '/* ',
    '$$',
    '"',
    '-- ',
    "/*'*/",
  );
  const after = fc.constantFrom(
    '',
    '',
    '',
    ' ',
    'e1',
    '.',
    '_0',
    '::text',
    "\n'z'",
    ' */ 1',
    '$$',
    '"',
    '\n1',
    "/*'*/",
  );
  const hole = fc.tuple(before, fc.oneof(fc.tuple(string, string), fc.tuple(number, number)), after);
  const asText = ({ ival, fval, sval }) => (sval ? (sval.sval ?? '') : String(fval?.fval ?? ival.ival ?? 0));
  let matches = 0;
  fc.assert(
    fc.property(fc.array(hole, { minLength: 1, maxLength: 3 }), (holes) => {
      const [example, text] = [0, 1].map(
        (side) => `select where ${holes.map(([a, pair, b]) => `c=${a}${pair[side]}${b}`).join(' and ')}`,
      );
      const match = matchAfter(example, text);
      if (!match) return;
      matches++;
      const wild = new Set();
      const constant = (value) => ({ A_Const: { sval: { sval: String(value) } } });
      const plain = (node) =>
        node.A_Const && !node.A_Const.bsval ? constant(asText(node.A_Const).replace(/^0+(?=\d+$)/, '')) : undefined;
      const filled = rewrite(match.general.parsed.tree, (node) => {
        const value = node.ParamRef && match.values[node.ParamRef.number - 1];
        if (typeof value === 'object') wild.add(node);
        return node.ParamRef ? constant(value) : plain(node);
      });
      const parsed = rewrite(analyse(text).parsed.tree, plain);
      // A number that was left to the server has no value here to compare.
      const blank = (tree) => (wild.size > 0 ? rewrite(tree, (node) => node.A_Const && constant('')) : tree);
      expect(isSameTree(blank(filled), blank(parsed))).toBe(true);
    }),
    { seed: 11, numRuns: 3000 },
  );
  expect(matches).toBeGreaterThan(150);
});
