import { outcomeOf, useTwins } from '../support/twins';
import { sharded } from '../support/yard';

// The shape that libraries for signing in give their tables: random text ids, and rows found by an address or a token.
const twins = useTwins(
  `create table "user" (id text primary key, email text not null unique, name text);
   create table session (id text primary key, token text not null unique, "expiresAt" timestamptz,
     "userId" text not null references "user" on delete cascade);`,
  [sharded('user', 'id'), sharded('session', 'userId')],
  { onOneServer: true },
);

test('users and their sessions, sharded by user, answer as one server does', async () => {
  const pools = [twins.pool(), twins.pool()];
  let turn = 0;
  const same = async (sql: string, ...values: unknown[]) => {
    const expected = await outcomeOf(twins.plain, sql, values);
    expect([sql, await outcomeOf(pools[turn++ % 2], sql, values)]).toEqual([sql, expected]);
    return 'code' in expected ? expected.code : expected.rowCount;
  };
  const signUp = (id: string, email: string) => same('insert into "user" values ($1, $2, $1) returning *', id, email);
  const signIn = (id: string, token: string, user: string) =>
    same('insert into session values ($1, $2, null, $3) returning *', id, token, user);
  const find = (token: string) =>
    same('select * from (select * from session where token = $1) s left join "user" u on u.id = s."userId"', token);

  const numbers = [...Array(16).keys()];
  for (const n of numbers)
    expect([await signUp(`u${n}`, `e${n}`), await signIn(`s${n}`, `t${n}`, `u${n}`)]).toEqual([1, 1]);
  expect((await twins.onEachShard('select from session')).every((rows) => rows.length > 0)).toBe(true);

  for (const n of numbers.slice(1)) {
    expect(await signUp(`again${n}`, 'e0')).toBe('23505');
    expect(await same('update "user" set email = $1 where id = $2', 'e0', `u${n}`)).toBe('23505');
    expect([await signIn('s0', 'new', `u${n}`), await signIn('new', 't0', `u${n}`)]).toEqual(['23505', '23505']);
    expect(await same('select * from "user" where email = $1', `e${n}`)).toBe(1);
    expect(await same(`update session set "expiresAt" = '2030-01-01' where token = $1 returning *`, `t${n}`)).toBe(1);
    expect(await find(`t${n}`)).toBe(1);
  }
  for (const n of numbers) {
    if (n % 2) expect(await same('delete from session where token = $1', `t${n}`)).toBe(1);
    expect([await same('delete from "user" where id = $1', `u${n}`), await find(`t${n}`)]).toEqual([1, 0]);
    expect([await signUp(`next${n}`, `e${n}`), await signIn(`s${n}`, `t${n}`, `next${n}`)]).toEqual([1, 1]);
  }
});
