import { compareDefinitions } from '../src/support/schema-definitions';

test('a view is not compared between major versions, which print it differently', () => {
  const view = (definition, printedBy) =>
    new Map([['view v', { what: 'view v', definition, table: null, isRequired: false, printedBy }]]);
  const compared = (major) =>
    compareDefinitions('a', view('SELECT id FROM o', 18), 'b', view('SELECT o.id FROM o', major));
  expect([compared(15).length, compared(18).length]).toEqual([0, 1]);
});
