import fc from 'fast-check';
import { outcomeOf } from '../support/twins';
import { withClient } from '../support/yard';
import { useOffice } from './office';

const office = useOffice();
const STEPS = Number(process.env.PGYARD_CASES ?? 500);
const SEED = Number(process.env.PGYARD_SEED ?? 1);

function statements(pick: <T>(...choices: T[]) => T) {
  const id = () => pick(1, 2, 3, 4, 5, 6);
  const maybe = (value) => pick(value, value, value, null);
  const org = () => pick(...office.orgs, ...office.orgs, 1000);
  const where = (column = 'id') => `where ${column} ${pick(`= ${id()}`, `= ${id()}`, `in (${id()}, ${id()})`)}`;
  const insert = (table: string, row: () => unknown[], tail = '') =>
    `insert into ${table} values ${pick([0], [0], [0, 1]).map(() => `(${row().map(String).join()})`)} ${tail}`;
  const inserts = [
    () => insert('person', () => [id()]),
    () => insert('org', () => [org(), maybe(id()), maybe(org())]),
    () => insert('doc', () => [id(), org()]),
    () => insert('note', () => [id(), maybe(id()), maybe(id()), maybe(id())]),
    () => insert('star', () => [id(), pick(null, null, id()), maybe(`'s${id()}'`)]),
    () => insert('template', () => [id(), maybe(org())]),
    () => insert('field (template_id)', () => [id()]),
    () => insert('task', () => [id(), org(), null, maybe(id())]),
    () => insert('invite', () => [id(), maybe(org()), pick(null, null, id())]),
    () => insert('tag', () => [id(), maybe(id())]),
  ];
  return [
    ...inserts,
    ...inserts,
    ...inserts,
    () => `delete from ${pick('person', 'doc', 'note', 'template', 'task', 'invite', 'tag')} ${where()}`,
    () => `delete from ${pick('person', 'doc', 'note', 'template', 'task', 'invite', 'tag')} ${where()}`,
    () => `delete from star ${where('note_id')}`,
    () => `delete from org where id = ${org()}`,
    () => `update ${pick('person', 'doc', 'note', 'template')} set id = ${id()} where id = ${id()}`,
    () => `update doc set org_id = ${org()} ${where()}`,
    () => `update note set doc_id = ${maybe(id())} ${where()}`,
    () => `update note set author_id = ${maybe(id())} ${where('doc_id')}`,
    () => `update star set note_id = ${id()} ${where('note_id')}`,
    () => `update template set org_id = ${maybe(org())} ${where()}`,
    () => `update task set template_id = ${maybe(id())} ${where()}`,
    () => `update org set partner_id = ${maybe(org())} where id = ${org()}`,
    () => `select d.id, n.id, s.label from doc d ${pick('', 'left', 'right', 'full')} join note n on n.doc_id = d.id
      ${pick('', 'left')} join star s on s.note_id = n.id ${pick('', where('d.id'), where('n.id'), where('n.doc_id'), `where d.org_id = ${org()}`, 'where d.id is null')} order by 1, 2, 3`,
    () => `select t.id, count(f.id) from template t left join field f on f.template_id = t.id
      ${pick('', 'where org_id is null', `where org_id is null or org_id = ${org()}`)} group by 1 order by 1`,
    () =>
      `select id from doc where ${pick('', 'not')} exists (select from note where doc_id = doc.id and author_id = ${id()}) order by 1`,
    () => `select id from note ${where('doc_id')} order by 1`,
    () => `select count(*) from star ${where('note_id')}`,
    () => pick('begin', 'begin', 'begin isolation level repeatable read'),
    () => pick('commit', 'commit', 'savepoint s', 'rollback to s', 'set constraints all immediate'),
  ];
}

test('random writes of related rows leave what they leave on one server', async () => {
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed: SEED, numRuns: STEPS * 20 });
  const pick = <T>(...choices: T[]) => choices[numbers.pop() % choices.length];
  const kinds = statements(pick);
  const codes = new Set();
  const history = [];
  await withClient(office.pool(), (client) =>
    withClient(office.plain as never, async (plain) => {
      const endBoth = () => Promise.all([client.query('rollback'), plain.query('rollback')]);
      for (let step = 0; step < STEPS; step++) {
        const sql = pick(...kinds)();
        history.push(sql);
        const [got, expected] = [await outcomeOf(client, sql), await outcomeOf(plain, sql)];
        const code = 'code' in expected ? expected.code : undefined;
        codes.add(code);
        // A row that breaks two constraints may be refused for either.
        const isEither = ['23503', '23505'].includes(code) && ['23503', '23505'].includes(got['code']);
        const recent = history.slice(-8);
        if (!isEither || !/^(insert|update)/.test(sql)) expect({ recent, ...got }).toEqual({ recent, ...expected });
        if (code) await endBoth();
        if (step % 10 === 0)
          expect({ recent, ...(await office.contents(client)) }).toEqual({ recent, ...(await office.contents(plain)) });
      }
      await endBoth();
    }),
  );
  expect([...codes]).toEqual(expect.arrayContaining([undefined, '23503', '23505']));
}, 600_000);
