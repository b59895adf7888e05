import * as pgyard from '@pgyard/router';
import pg from 'pg';

test('it exports all that pg does', () => {
  expect(Object.keys(pg).filter((name) => !(name in pgyard))).toEqual(['_pools', 'utils']);
  expect(pgyard.default).toMatchObject({ Pool: pgyard.Pool, Client: pg.Client, types: pg.types });
  expect(pgyard.DatabaseError).toBe(pg.DatabaseError);
});

test.each([
  [{ replicas: 'postgres://h' }],
  [{ replicas: [undefined] }],
  [{ replicas: ['postgres://u:secret@h:port/db'] }],
  [{ replicas: [{ host: 'h', weight: -1 }] }],
  [{ consistency: 'linear' }],
  [{ maxLagMs: '5s' }],
])('a wrong option is refused at once, without its value: %j', (options) => {
  expect(() => new pgyard.Pool(options)).toThrow(
    expect.objectContaining({ code: 'PGYARD_OPTION_INVALID', message: expect.not.stringContaining('secret') }),
  );
});
