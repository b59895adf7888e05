import { outcomeOf } from '../support/twins';
import { withClient } from '../support/yard';
import { useOffice } from './office';

const office = useOffice();

// Each reads the children of the row $1, as ORMs do to load, count or test for a relation.
const READS = [
  'select id from note where doc_id = $1 order by 1',
  'select id from note where doc_id = $1 order by 1 limit 2 offset 1',
  'select count(*), max(id), sum(place) from note where doc_id = $1',
  'select count(*) from note where doc_id = $1 and place > 100',
  'select count(*) from note where doc_id = $1 having count(*) > 1',
  'select count(*) from note where doc_id = $1 having count(*) = 0',
  'select count(*) from note where doc_id = $1 limit 1',
  'select count(*) from note where doc_id in ($1, 3)',
  'select count(*) from note where doc_id = $1 or doc_id is null',
  'select author_id, count(*) from note where doc_id = $1 group by rollup (1) order by 1, 2',
  'select array_agg(id order by id) from note where doc_id = $1',
  'select count(*) from (select from note where doc_id = $1 limit 2) n',
  'with n as (select id from note where doc_id = $1) select count(*) from n',
  'select exists (select from note where doc_id = $1)',
  'select 1 where not exists (select from note where doc_id = $1)',
  'select 1 where exists (select from note where doc_id = $1)',
  'select array(select id from note where doc_id = $1 order by 1)',
  'select (select count(*) from note where doc_id = $1), (select count(*) from task where doc_id = $1) as tasks',
  'select (select count(*) from note where doc_id = $1), (select title from doc where id = $1)',
  'select count(*) from note where doc_id = $1 union all select count(*) from task where doc_id = $1 order by 1',
  'select n, note.id from generate_series(1, 2) n left join note on doc_id = $1 order by 1, 2',
  'select count(*), count(s.note_id) as stars from note n left join star s on s.note_id = n.id where n.doc_id = $1',
  'select count(*) from star s join note n on s.note_id = n.id where n.doc_id = $1',
  'select count(*), count(n.id) as notes from star s left join note n on s.note_id = n.id and n.doc_id = $1',
  'select count(*), count(n.id) as notes from doc d left join note n on n.doc_id = d.id where d.id = $1',
  'select count(*), count(n.id) as notes from doc d left join note n on n.doc_id = d.id and n.doc_id = $1',
  'select count(*) from note n join task t using (doc_id) where doc_id = $1',
  'select count(*), count(n.id) as notes from task t left join note n using (doc_id) where t.doc_id = $1',
  'select t.id, n.id as note from task t left join note n using (doc_id) where t.doc_id = $1 order by 1, 2',
  'select t.id, n.id as note from task t full join note n using (doc_id) where doc_id = $1 order by 1, 2',
  'select count(*) from task t where doc_id = $1 and not exists (select from note n where n.doc_id = t.doc_id)',
  'select count(*) from note a, note b where a.doc_id = $1 and b.doc_id = $1',
  'select count(*) from star where note_id = $1',
  'select count(*) from field where template_id = $1',
  'select count(*) from task where template_id = $1',
];

test.each([
  ['a new pool', (read) => read(office.pool(), office.plain)],
  [
    'a transaction',
    (read) =>
      withClient(office.pool(), async (client) => {
        await client.query('begin');
        await read(client, office.plain);
        await client.query('commit');
      }),
  ],
])("reads of one row's children, of which it has none, one or many, on %s", async (_, on) => {
  const [a, b, c] = office.orgs;
  // Doc 4 has only tasks, 5 has only notes, 6 has nothing, and 7 is not there.
  await office.same(
    `insert into doc values (4, ${b}), (5, ${c}), (6, ${b})`,
    'insert into note values (4, 2, 1, 2), (5, 2, 1, 3), (6, 5, 2, 1), (7, 5, 2, 2), (8, null, 1, 1), (9, 1, 1, 2)',
    'insert into star values (2), (2), (4), (6), (6)',
    `insert into task values (1, ${b}, 2, 1), (2, ${b}, 2, 1), (3, ${b}, 4, 2), (4, ${b}, 4, 4), (5, ${a}, 1, 2)`,
    'insert into field (template_id) values (2), (2), (4)',
  );
  await on(async (db, plain) => {
    for (const sql of READS) {
      for (const id of [2, 1, 3, 4, 5, 6, 7]) {
        expect({ sql, id, ...(await outcomeOf(db, sql, [id])) }).toEqual({
          sql,
          id,
          ...(await outcomeOf(plain, sql, [id])),
        });
      }
    }
  });
});
