import { sqlStateOf } from '@pgyard/errors';
import type { ShardMap } from '@pgyard/shard-map';
import type pg from 'pg';
import { commandResult, scriptResult } from '../driver/results';
import type { Runner } from '../executors/attempt/runner';
import { usesExtendedProtocol, type Answer } from '../session/request';
import type { Call } from './call';

const UNIQUE_VIOLATION = '23505';

/** For a sharded table, does with a savepoint what a script's temporary function would do with its handler. */
export function catchDuplicate(call: Call, map: ShardMap | undefined, runner: Runner): Promise<Answer> | undefined {
  const { session, request, route } = call;
  const caught = call.statement.caughtInsert;
  if (!caught || !session.transaction || request.submittable || usesExtendedProtocol(request)) return undefined;
  const isSharded = map?.tables.some(
    ({ name, placement }) => name === caught.table.name && placement.kind === 'sharded',
  );
  if (!isSharded || route.shard !== undefined) return undefined;
  const run = (text: string, values?: unknown[]): Promise<Answer> =>
    runner.run(session, { ...request, text, values, route });

  const answer = async (): Promise<Answer> => {
    await run('savepoint pgyard_insert');
    let result = await run(caught.insertSql).catch(async (error: unknown) => {
      if (sqlStateOf(error) !== UNIQUE_VIOLATION) throw error;
      await run('rollback to pgyard_insert');
      return run(caught.caughtSql, [(error as pg.DatabaseError).detail ?? '']);
    });
    // The call gives a row even if a trigger or ON CONFLICT has left it out.
    if (result?.rows.length === 0) result = await run(caught.caughtSql, [null]);
    await run('release pgyard_insert');
    const selected = Object.assign(result as pg.QueryResult, { command: 'SELECT', oid: null });
    return scriptResult([commandResult('CREATE FUNCTION'), selected, commandResult('DROP FUNCTION')]);
  };
  return answer();
}
