import { checkKnownSyntax } from '../src/bind/known-syntax';
import { loadParser, treeOf } from '../src/sql/parse';

const QUERY = 'select sum(b) from (t join u on t.v = u.k) j (a, b) where b in (select 1)';
const refusalOf = (what: string) =>
  expect.objectContaining({ code: 'PGYARD_UNSUPPORTED', message: expect.stringContaining(`(${what})`) });

beforeAll(loadParser);

test('takes what the planner knows', () => {
  expect(() => checkKnownSyntax(treeOf(QUERY))).not.toThrow();
});

test.each([
  ['SelectStmt.qualify', (select) => (select.qualify = {})],
  ['JoinExpr.asOf', (select) => (select.fromClause[0].JoinExpr.asOf = true)],
  ['Alias.coltypes', (select) => (select.fromClause[0].JoinExpr.alias.coltypes = [])],
  ['RangeVar.period', (select) => (select.fromClause[0].JoinExpr.larg.RangeVar.period = 1)],
  ['RangeGraphTable', (select) => select.fromClause.push({ RangeGraphTable: {} })],
  ['NewExpr', (select) => (select.whereClause.SubLink.subselect.SelectStmt.whereClause = { NewExpr: {} })],
])('refuses %s, as a newer parser may give it', (what, add) => {
  const tree = treeOf(QUERY);
  add(tree.SelectStmt);
  expect(() => checkKnownSyntax(tree)).toThrow(refusalOf(what));
});
