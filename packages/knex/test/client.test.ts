import { KnexClient } from '@pgyard/knex';
import { knex } from 'knex';
import pg from 'pg';

const open = (config: object) => knex({ client: KnexClient, ...config });

test("builds SQL without a connection, and refuses pg's own Pool", () => {
  expect(open({})('o').onPrimary().toString()).toBe('select * from "o"');
  expect(() => open({ connection: new pg.Pool() })).toThrow(expect.objectContaining({ code: 'PGYARD_OPTION_INVALID' }));
});
